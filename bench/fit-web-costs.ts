// Fits the table of costs for WebAssembly, and rewrites it in src/backends/targets/. `kenosis tune` does that for a CPU.

import { readFileSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { withScratchFolder } from '../src/common/files.js';
import { fitKernelRates } from '../src/pipeline/tune/fit-rates.js';
import { execute, here } from './harness.js';

/** Through a file, since the runtime drops what a full pipe does not take. */
function trace(): Promise<string[]> {
  return withScratchFolder(async (folder) => {
    const path = join(folder, 'profiles');
    execute('sh', ['-c', '"$@" > "$0"', path, process.execPath, ...process.execArgv, here('trace-web.ts')]);
    return readFileSync(path, 'utf8').split(/^\]$/m);
  });
}

const { rates } = fitKernelRates([await trace(), await trace()], 1);
const rows = Object.entries(rates).map(([kernel, own]) => `    ${kernel}: [${own.join(', ')}],`);
writeFileSync(
  here('../src/backends/targets/web-costs.ts'),
  `import type { CostTable } from './costs.js';

/** Written by bench/fit-web-costs.ts, on one thread of an ${cpus()[0].model}. */
export const WEB_COSTS: CostTable = {
  floatBlock: 1,
  fusesHardSwish: false,
  rates: {
${rows.join('\n')}
  },
};
`,
);
