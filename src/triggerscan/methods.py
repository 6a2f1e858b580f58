"""Every method by its name. The default one and the others know nothing of each other."""

from triggerscan.detect.method import detect, shortlist
from triggerscan.evidence.judgement import Judge
from triggerscan.research.table import methods
from triggerscan.settings import Method

METHODS: dict[Method, Judge] = {"fast": detect, **methods(shortlist)}
