from .scoring import *  # noqa: F403
from .special import *  # noqa: F403
