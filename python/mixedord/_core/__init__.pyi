from .codes import *  # noqa: F403
from .crossed import *  # noqa: F403
from .likelihood import *  # noqa: F403
from .sampler import *  # noqa: F403
from .scoring import *  # noqa: F403
from .special import *  # noqa: F403
