import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

/** The Chromium that `CHROMIUM` names, or else the one on the PATH, if there is one. */
export const browserPath = [
  process.env.CHROMIUM,
  ...(process.env.PATH ?? '')
    .split(delimiter)
    .flatMap((folder) => ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(folder, name))),
].find((path) => path && existsSync(path));
