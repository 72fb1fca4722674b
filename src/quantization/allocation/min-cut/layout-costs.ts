import {
  type CostModel,
  estimateKernelTime,
  getConvSizes,
  type Kernel,
  selectFloatConvKernel,
} from '../../../backends/targets/costs.js';
import { soleVariableInput } from '../../../ir/graph/affine.js';
import { sameDims, sampleElementCount, samplePixelCount, staticChannelCount } from '../../../ir/graph/dims.js';
import { asConv, type Layer } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { dataConsumers } from '../../../ir/operators.js';
import { ALWAYS, NEVER, type Variable } from './min-cut.js';
import type { Cost, MinCutProblem } from './problem.js';

/**
 * Integer Convs work channels-last, and float Convs on blocks of channels. Wherever a tensor passes between one of those
 * layouts and the plain one, the runtime copies it. Each node has a variable for each of the two layouts.
 */

/** The runtime moves a Transpose through these, so they take whichever layout suits their neighbours. */
const PASSES_TRANSPOSES =
  /^(Add|Sub|Mul|Div|Sum|Max|Min|Neg|Relu|Clip|LeakyRelu|Sigmoid|Tanh|Hard.*|Gelu|Erf|Exp|Concat|Split|Slice|Pad|Reduce.*|Softmax|Resize)$/;
const HAS_OWN_LAYOUT = /Conv|Pool|Batch|DepthToSpace/;
/** They can work on blocks, if their inputs are in them. */
const TAKES_BLOCKS =
  /^(Add|Sum|Mul|Relu|Sigmoid|Tanh|Hard(Sigmoid|Swish)|Gelu|Concat|Resize|BatchNormalization|.*Pool)$/;

/** A node's variable, as the writer of a tensor or as a reader. */
type Side = (node: Node | undefined, reads: boolean) => Variable;

function freeVariables(problem: MinCutProblem): (node: Node) => Variable {
  const made = new Map<Node, Variable>();
  return (node) => {
    const variable = made.get(node) ?? problem.newVariable();
    made.set(node, variable);
    return variable;
  };
}

/** True where the tensor is channels-last. The model's own Transpose to or from that layout cancels the runtime's. */
function channelsLast(problem: MinCutProblem): Side {
  const free = freeVariables(problem);
  return (node, reads) => {
    const perm = String(node?.type === 'Transpose' && node.ints('perm'));
    if (perm === (reads ? '0,2,3,1' : '0,3,1,2')) return ALWAYS;
    if (node && PASSES_TRANSPOSES.test(node.type)) return free(node);
    return node && HAS_OWN_LAYOUT.test(node.type) ? problem.variableFor(node) : NEVER;
  };
}

function hasBlockedKernel(conv: Layer, costs: CostModel, reads: boolean): boolean {
  const [kernel] = selectFloatConvKernel(getConvSizes(conv), costs.floatBlock);
  return !['floatOddConv', 'floatGrouped', ...(reads ? ['floatFirstConv'] : [])].includes(kernel);
}

function takesBlocks(node: Node, costs: CostModel): boolean {
  const { inputs, operands, output, type } = node;
  if (['Clip', 'LeakyRelu'].includes(type))
    return inputs[0]?.producer?.type === 'Conv' && node.input.soleConsumer !== undefined;
  if (type === 'Concat' || type.endsWith('Pool'))
    return operands.every((x) => (staticChannelCount(x) ?? 1) % costs.floatBlock === 0);
  const broadcasts = type === 'Mul' && operands.some((x) => !x.constant && !sameDims(x, output));
  return TAKES_BLOCKS.test(type) && !broadcasts && (type !== 'Add' || operands.every(({ constant }) => !constant));
}

/** True where the tensor is not in blocks. A cut needs all variables to lean one way, and integers are never in blocks. */
function unblocked(problem: MinCutProblem, costs: CostModel): Side {
  const free = freeVariables(problem);
  const tied = new Set<Node>();
  return (node, reads) => {
    const conv = asConv(node);
    if (conv) return hasBlockedKernel(conv, costs, reads) ? problem.variableFor(node) : ALWAYS;
    if (!node || !takesBlocks(node, costs)) return ALWAYS;
    if (!tied.has(node)) problem.addImplication(problem.variableFor(node), free(node));
    tied.add(node);
    return free(node);
  };
}

/** An integer MaxPool has its fast kernel only where an integer node hands it a channels-last map. It is else as slow as an average. */
function addPoolCost(problem: MinCutProblem, pool: Node, costs: CostModel): void {
  let source = pool.input.producer;
  while (source && PASSES_TRANSPOSES.test(source.type)) source = (soleVariableInput(source) ?? source.input).producer;
  const time = estimateKernelTime(costs, 'integerAveragePool', sampleElementCount(pool.output));
  problem.addBoundaryCost(problem.variableFor(pool), problem.variableFor(source), { name: 'integer kernel', time });
}

export function addLayoutCosts(problem: MinCutProblem, tensors: readonly Value[], costs: CostModel): void {
  const layouts: [Side, Kernel][] = [[channelsLast(problem), 'integerTranspose']];
  if (costs.floatBlock > 1) layouts.push([unblocked(problem, costs), 'floatReorder']);
  for (const value of tensors) {
    if (value.producer?.op === 'MaxPool') addPoolCost(problem, value.producer, costs);
    if (samplePixelCount(value) < 2 || staticChannelCount(value) === 1) continue;
    for (const [sideOf, kernel] of layouts) {
      const copy: Cost = {
        name: 'layout conversion',
        time: estimateKernelTime(costs, kernel, sampleElementCount(value)),
      };
      const written = sideOf(value.producer, false);
      const readers = [...dataConsumers(value), ...(value.pinned && value.producer ? [undefined] : [])];
      const reading = readers.map((reader) => sideOf(reader, true));
      // One copy in either direction serves all the readers that need it.
      problem.addBoundaryCost(problem.anyOf(reading), written, copy);
      problem.addBoundaryCost(written, problem.allOf(reading), copy);
    }
  }
}
