"""Save Pillow's version of a job's samples as one stack: pillow_feeds.py JOB.json OUTPUT.npy"""

import json
import sys
from pathlib import Path

from common import load_feeds, np

job = json.loads(Path(sys.argv[1]).read_text())
np.save(sys.argv[2], np.stack([feed[job["inputs"][0]["name"]] for feed in load_feeds(job)]))
