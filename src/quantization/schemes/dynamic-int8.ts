import { type CostModel, computeGemmWork, estimateKernelTime } from '../../backends/targets/costs.js';
import { sum } from '../../common/math.js';
import { sampleElementCount } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import { GROUP_WISE_OPSET } from '../../ir/onnx/raise-opset.js';
import { isAttentionSoftmax } from '../../ir/operators.js';
import { canFuseAttention } from '../../passes/lower/transformers/attention-patterns.js';
import { findMatrixUses } from '../../passes/patterns/weight-matrices.js';
import { estimateFloatTime } from '../allocation/estimates/node-costs.js';
import type { RunContext } from '../prepare/run-context.js';
import { storeLargeConstantsAsFp16 } from '../qdq/emit/store-weights.js';
import { emitQuantizedMatmuls } from './matmul/emit-quantized-matmuls.js';
import {
  computeMatrixWeightShare,
  listOptionsIgnoredByMatmulSchemes,
  observeMatmulInputs,
  prepareMatmuls,
  toQuantizedMatmulParts,
} from './matmul/prepare-matmuls.js';
import { type QuantizedWeightMap, quantizeMatrices } from './matmul/quantize-matrices.js';
import { createSingleCandidate, type QuantizedParts, type Scheme, STATIC_QDQ_OPTIONS } from './scheme.js';

/** By the target's table, as a share of FP32's time. Each step before a layer is a pass over its input. */
function timeOf(graphs: readonly Graph[], forms: QuantizedWeightMap, costs: CostModel): number {
  const nodes = graphs.flatMap((graph) => graph.nodes()).filter(({ results }) => results.length);
  const floats = sum(nodes.map((node) => estimateFloatTime(node, costs)));
  const savings = graphs.flatMap(findMatrixUses).map(({ node, matrix, isLookup: looksUp }) => {
    const steps = looksUp ? undefined : forms.get(matrix)?.transforms;
    if (!steps) return 0;
    const values = sampleElementCount(node.input);
    const passes = [steps.means, steps.smoothingScales].filter(Boolean).length + (steps.perToken ? 3 : 0);
    const rotation = steps.rotationSize
      ? estimateKernelTime(
          costs,
          'floatGemm',
          computeGemmWork(values / steps.rotationSize, steps.rotationSize, steps.rotationSize),
        )
      : 0;
    const product = estimateKernelTime(
      costs,
      'dynamicGemm',
      computeGemmWork(values / matrix.inputs, matrix.inputs, matrix.outputs),
    );
    return (
      estimateFloatTime(node, costs) -
      product -
      rotation -
      passes * estimateKernelTime(costs, 'floatArithmetic', values)
    );
  });
  return 1 - sum(savings) / floats;
}

const suits = ({ settings: { precision, target }, sources }: RunContext): boolean =>
  ['auto', 'int8'].includes(precision) && target.hasDynamicQuantization && !sources.isSynthetic;

/**
 * Dynamic quantization: int8 weights with a scale for each output, rounded by GPTQ, and inputs whose range is found as the
 * model runs. Where outliers would spoil that, the input is first smoothed, rotated and scaled token by token.
 */
export const DYNAMIC_INT8: Scheme = {
  name: 'dynamic quantization',
  appliesTo: ({ isGenerative: generates = false }, run) => generates && suits(run),
  isFallbackFor(part, run) {
    const { precision, effort } = run.settings;
    const isFree =
      precision === 'auto' &&
      effort === 'default' &&
      ![...STATIC_QDQ_OPTIONS, 'perTensor' as const].some((name) => run.options[name]);
    return (
      isFree &&
      suits(run) &&
      part.createWorkingGraph().nodes().some(isAttentionSoftmax) &&
      computeMatrixWeightShare([part]) > 0.9
    );
  },
  minBytesPerWeight: 1,
  ignoredOptions: listOptionsIgnoredByMatmulSchemes,
  async createCandidateSets(parts, samples, run) {
    const { target, effort } = run.settings;
    const decodes = parts.some(({ isGenerative: generates }) => generates);
    const mayFuse = decodes && canFuseAttention(run.settings);
    const ready = await prepareMatmuls(parts, samples, run, {
      merges: true,
      opset: mayFuse ? GROUP_WISE_OPSET : undefined,
    });
    // No range is fixed, so one long text shows the late positions well enough.
    const forRows = { ...samples, longTexts: samples.longTexts.slice(0, 1) };
    const inputs = await observeMatmulInputs(ready, forRows, run, effort === 'default');
    const build = async (): Promise<QuantizedParts> => {
      run.job.enterStep('refine');
      const forms = await quantizeMatrices(
        ready.matrices,
        { bits: 8 },
        { ...inputs, costProfile: decodes ? 'decode' : 'encode' },
      );
      const graphs = ready.graphs.map((graph) =>
        storeLargeConstantsAsFp16(emitQuantizedMatmuls(graph, (matrix) => forms.get(matrix), target)),
      );
      return { ...toQuantizedMatmulParts(ready, graphs, run), relativeTime: timeOf(ready.graphs, forms, target.costs) };
    };
    return [
      {
        parts,
        samples,
        unreliableReason: ready.unreliableReason,
        limitDescription: 'with dynamic quantization',
        ...createSingleCandidate(build),
      },
    ];
  },
};
