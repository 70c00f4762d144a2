"""Names for the elements of vectors. docs/concepts.md draws the axes and the track parameters."""

X, Y, Z = range(3)  # A vector in the global frame.
U, V, W = range(3)  # A vector in the frame of a plane, or the rows of its axes. W is the normal.

# The track parameters on a plane are U and V, the slopes du/dw and dv/dw, and q/p.
DU, DV, QOP = range(2, 5)
PARAMETER_NAMES = ("u", "v", "du", "dv", "qop")  # Their names in files.
STATE_DIMENSION = len(PARAMETER_NAMES)
# Parts of a track's parameters, for formulas and NumPy. Kernels take one element at a time.
LOCAL_POSITION, SLOPES = slice(U, DU), slice(DU, QOP)

# A fit with time adds the time in ns, and the slowness, which is 1/v in ns/mm.
TIME, SLOWNESS = range(5, 7)
