from .calibration import Fit as Fit
from .calibration import fit as fit
from .campaigns.campaign import Campaign as Campaign
from .campaigns.reading import read_campaign as read_campaign
from .evaluation import evaluate as evaluate
from .evaluation import predict as predict
from .fitting.predictor import Predictor as Predictor
from .fitting.predictor import predictor as predictor
