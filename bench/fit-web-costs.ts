// Fits the cost model for WebAssembly, and rewrites it in src/backends/targets/. `kenosis tune` does that for a CPU.

import { readFileSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { withScratchFolder } from '../src/common/files.js';
import { fitKernelRates } from '../src/pipeline/tune/fit-rates.js';
import { execute, here } from './harness.js';
import { WEB_TRAITS } from './on-web.js';

/** Returns each kernel benchmark's profile. They pass through a file, because the runtime drops output when a pipe is full. */
function trace(): Promise<string[]> {
  return withScratchFolder(async (folder) => {
    const path = join(folder, 'profiles');
    execute('sh', ['-c', '"$@" > "$0"', path, process.execPath, ...process.execArgv, here('trace-web.ts')]);
    return readFileSync(path, 'utf8').split(/^\]$/m);
  });
}

const { rates } = fitKernelRates([await trace(), await trace()], WEB_TRAITS);
const rows = Object.entries(rates).map(([kernel, kernelRates]) => `    ${kernel}: [${kernelRates.join(', ')}],`);
writeFileSync(
  here('../src/backends/targets/web-costs.ts'),
  `import type { CostModel } from './costs.js';

/**
 * The cost model for onnxruntime-web on WebAssembly. bench/fit-web-costs.ts measured it on one thread of an ${cpus()[0].model},
 * and wrote this file.
 *
 * Each list holds a kernel's nanoseconds per call, per input read (a Conv's output pixels × kernel positions, or a
 * Gemm's input values), per output value, per multiply-add and per weight. Any further entries are for the later fields
 * of KernelWork in costs.ts. Among the keys, "Odd" marks the slower kernel for channel counts that the fast one
 * rejects, integerHelper is a 1×1 depthwise Conv, blockGemm has group-wise weights, and a floatBlock of 1 means that
 * float Convs use no blocked (NCHWc) layout.
 */
export const WEB_COSTS: CostModel = {
  floatBlock: 1,
  fusesHardSwish: false,
  convOutputMultiple: 8,
  rates: {
${rows.join('\n')}
  },
};
`,
);
