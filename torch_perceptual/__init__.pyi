from . import calibration as calibration
from . import functional as functional
from . import invariances as invariances
from ._agreement.report import correlate as correlate
from ._files.images import read_image as read_image
from ._fitting.from_images import fit as fit
from ._fitting.from_ratings import tune as tune
from ._fitting.redundancy import mutual_information as mutual_information
from ._kernels.choice import backend as backend
from ._metrics.adaptive import AdaptiveDistortion as AdaptiveDistortion
from ._metrics.aligned import Aligned as Aligned
from ._metrics.aligned import align as align
from ._metrics.base import Metric as Metric
from ._metrics.delta_e import DeltaE as DeltaE
from ._metrics.display_nlpd import DisplayNLPD as DisplayNLPD
from ._metrics.nlpd import NLPD as NLPD
from ._metrics.registry import load as load
from ._metrics.scielab import SCIELAB as SCIELAB
from ._metrics.texture_nlpd import TextureNLPD as TextureNLPD
from ._metrics.weber import WeberDistance as WeberDistance
from ._metrics.weber import WeberRatio as WeberRatio
from ._metrics.weberized import Weberized as Weberized
from ._scoring.run import score as score

__version__: str
