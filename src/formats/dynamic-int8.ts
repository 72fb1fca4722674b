import { type Forms, formsOf } from '../blocks/forms.js';
import { matrixUses } from '../blocks/uses.js';
import { inBlocks } from '../blocks/write-blocks.js';
import { withHalves } from '../emit/store-weights.js';
import { seenSize } from '../graph/dims.js';
import type { Graph } from '../graph/graph.js';
import { fusesAttention } from '../lower/tokens/heads.js';
import { WITH_BLOCKS } from '../onnx/raise-opset.js';
import { floatCost } from '../precision/estimates/node-costs.js';
import type { Run } from '../prepare/run.js';
import { sum } from '../support/math.js';
import { type CostTable, gemmWork, priceOf } from '../targets/costs.js';
import { attends } from '../targets/operators.js';
import { type Built, type Format, OF_PAIRS, onePlan } from './format.js';
import { builtInBlocks, ignoredByBlocks, readyForBlocks, rowsSeen, shareInMatrices } from './in-blocks.js';

/** By the target's table, as a share of FP32's time. Each step before a layer is a pass over its input. */
function timeOf(graphs: readonly Graph[], forms: Forms, costs: CostTable): number {
  const nodes = graphs.flatMap((graph) => graph.nodes()).filter(({ results }) => results.length);
  const floats = sum(nodes.map((node) => floatCost(node, costs)));
  const savings = graphs.flatMap(matrixUses).map(({ node, matrix, looksUp }) => {
    const steps = looksUp ? undefined : forms.get(matrix)?.steps;
    if (!steps) return 0;
    const values = seenSize(node.input);
    const passes = [steps.means, steps.gains].filter(Boolean).length + (steps.perToken ? 3 : 0);
    const rotation = steps.rotation
      ? priceOf(costs, 'floatGemm', gemmWork(values / steps.rotation, steps.rotation, steps.rotation))
      : 0;
    const product = priceOf(costs, 'dynamicGemm', gemmWork(values / matrix.inputs, matrix.inputs, matrix.outputs));
    return floatCost(node, costs) - product - rotation - passes * priceOf(costs, 'floatArithmetic', values);
  });
  return 1 - sum(savings) / floats;
}

const suits = ({ settings: { precision, target }, sources }: Run): boolean =>
  ['auto', 'int8'].includes(precision) && target.dynamic && !sources.madeUp;

/**
 * Dynamic quantization: int8 weights with a scale for each output, rounded by GPTQ, and inputs whose range is found as the
 * model runs. Where outliers would spoil that, the input is first smoothed, rotated and scaled token by token.
 */
export const DYNAMIC_INT8: Format = {
  name: 'dynamic quantization',
  takes: ({ generates = false }, run) => generates && suits(run),
  rivals(part, run) {
    const { precision, effort } = run.settings;
    const isFree =
      precision === 'auto' &&
      effort === 'default' &&
      ![...OF_PAIRS, 'perTensor' as const].some((name) => run.options[name]);
    return isFree && suits(run) && part.admitted().nodes().some(attends) && shareInMatrices([part]) > 0.9;
  },
  leastBytes: 1,
  ignores: ignoredByBlocks,
  async offers(parts, samples, run) {
    const { target, effort } = run.settings;
    const decodes = parts.some(({ generates }) => generates);
    const mayFuse = decodes && fusesAttention(run.settings);
    const ready = await readyForBlocks(parts, samples, run, { merges: true, opset: mayFuse ? WITH_BLOCKS : undefined });
    // No range is fixed, so one long text shows the late positions well enough.
    const forRows = { ...samples, longer: samples.longer.slice(0, 1) };
    const inputs = await rowsSeen(ready, forRows, run, effort === 'default');
    const build = async (): Promise<Built> => {
      run.job.enter('refine');
      const forms = await formsOf(ready.matrices, { bits: 8 }, { ...inputs, pricing: decodes ? 'decode' : 'encode' });
      const graphs = ready.own.map((graph) => withHalves(inBlocks(graph, (matrix) => forms.get(matrix), target)));
      return { ...builtInBlocks(ready, graphs, run), time: timeOf(ready.own, forms, target.costs) };
    };
    return [{ parts, samples, unearned: ready.unearned, limit: 'with dynamic quantization', ...onePlan(build) }];
  },
};
