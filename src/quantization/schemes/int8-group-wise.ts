import { explainRuntimeTooOld } from '../../backends/targets/runtime-versions.js';
import { GROUP_WISE_OPSET } from '../../ir/onnx/raise-opset.js';
import { emitQuantizedMatmuls } from './matmul/emit-quantized-matmuls.js';
import {
  listOptionsIgnoredByMatmulSchemes,
  observeMatmulInputs,
  prepareMatmuls,
  toQuantizedMatmulParts,
} from './matmul/prepare-matmuls.js';
import { quantizeMatrices } from './matmul/quantize-matrices.js';
import { createSingleCandidate, type QuantizedParts, type Scheme } from './scheme.js';

/** A kernel rounds its input in the same blocks, and wants them small. Weights that are restored to float need no such care. */
const BLOCKS = { kernel: 32, untested: 32, dequantized: 128 };

/** Weights of eight bits in blocks. The kernel quantizes its input in the same blocks as it runs, so no range is fixed. */
export const INT8_GROUP_WISE: Scheme = {
  name: 'weights in blocks',
  appliesTo: ({ isGenerative: generates = false }, { settings }) =>
    generates && ['auto', 'int8'].includes(settings.precision),
  findUnsupportedReason: (_, { settings }) =>
    explainRuntimeTooOld(
      settings,
      settings.target.groupWiseSupport === 'dequantized' ? 'opset 21' : 'group-wise 8-bit weights',
    ),
  minBytesPerWeight: 1,
  ignoredOptions: listOptionsIgnoredByMatmulSchemes,
  async createCandidateSets(parts, samples, run) {
    const { target } = run.settings;
    const ready = await prepareMatmuls(parts, samples, run, { opset: GROUP_WISE_OPSET });
    const inputs = await observeMatmulInputs(ready, samples, run, false);
    const build = async (): Promise<QuantizedParts> => {
      run.job.enterStep('refine');
      const forms = await quantizeMatrices(
        ready.matrices,
        { bits: 8, groupSize: BLOCKS[target.groupWiseSupport] },
        inputs,
      );
      const graphs = ready.graphs.map((graph) => emitQuantizedMatmuls(graph, (matrix) => forms.get(matrix), target));
      return toQuantizedMatmulParts(ready, graphs, run);
    };
    return [
      {
        parts,
        samples,
        unreliableReason: ready.unreliableReason,
        limitDescription: 'even in the smallest blocks',
        ...createSingleCandidate(build),
      },
    ];
  },
};
