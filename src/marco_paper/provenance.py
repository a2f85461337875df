"""Where the results came from."""

from marco_paper.recipes._provenance import (
    FORMAT_VERSION,
    software,
    workflow_digest,
    write_provenance,
)
from marco_paper.recipes._recipes import RECORD_SUFFIX

__all__ = ["FORMAT_VERSION", "RECORD_SUFFIX", "software", "workflow_digest", "write_provenance"]
