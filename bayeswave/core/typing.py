"""Short names for the types used everywhere."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: A list, a NumPy array, or a pandas or xarray object. Two dimensions mean (time, channel).
SeriesLike: TypeAlias = Any

#: The value of each variable by name. Scalars are arrays without dimensions.
State: TypeAlias = dict[str, Any]
