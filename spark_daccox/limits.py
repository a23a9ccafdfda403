"""The sizes at which the work takes another route. Tests lower them, so read each as `limits.X`."""

SKETCH = 2048  # the most values of a piece of a column that the first pass for its knots keeps
TEXT_PIECE_BYTES = 16 << 20  # of a text file, for one task
ENCODING_BYTES = 256 << 20  # of a table's text, searched for a letter that tells its encoding
READSTAT_CELLS = 4 << 20  # read at once, since pyreadstat gives each as a Python object
