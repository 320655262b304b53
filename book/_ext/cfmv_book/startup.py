"""Run first by the build, the tests and each page's kernel: spend less time on managing memory."""

# All three make millions of objects and keep them. Python's default, a collection for every 700 new
# objects, finds nothing among them and takes a quarter of the time of importing the library.
__import__("gc").set_threshold(100_000)  # An import statement would leave a name in the page.

# glibc keeps freed memory up to twice the largest block that was freed so far, of at most 32 MB
# (mallopt(3)). After this one, a fit's arrays are no longer handed back and fetched again.
bytes(31 * 2**20)
