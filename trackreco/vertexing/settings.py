"""The settings of vertex finding."""

from trackreco.core.schema import Length, Positive, StrictModel


class VertexSettings(StrictModel):
    """The settings of `vertex`: where primary vertices are sought, and which tracks they take."""

    chi2_cut: Positive[float] = 13.8
    """Limits the χ² between a track and its vertex. The default keeps 99.9 % of tracks with
    Gaussian errors.
    """
    search: Positive[Length] | None = None
    """Says how far from the target to look for a vertex first. The default is 1 mm plus five times
    the target's size, or else the size of the detector.
    """
    beam_spot: bool = False
    """Counts the target's centre and size as a measurement of each vertex."""
    max_vertices: Positive[int] | None = None
    """Limits the number of vertices in an event. The default is 1, or 1,000 if the target's σ is 2
    mm or more. Without such a long target, raise it to find pile-up.
    """
    min_tracks: Positive[int] | None = None
    """Sets the fewest tracks that a vertex other than the main one must have. By default it needs
    3, or 2 with the beam spot, and also 2 % of the tracks of the largest vertex.
    """
    refit: bool = False
    """Writes each track's momentum at its vertex, with the covariance."""
