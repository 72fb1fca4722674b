import { sum } from '../../../common/math.js';
import { allNumbers, sampleElementCount } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../../ir/graph/shared-weights.js';
import type { Tensor } from '../../../ir/graph/tensor.js';
import { dataConsumers, isLayer, isRandom, WEIGHTED_OPS } from '../../../ir/operators.js';
import { findPrecisionCriticalLayers } from '../../qdq/precision-critical-layers.js';
import { computeAbsMax } from '../../rounding/scales.js';
import { findMaskingNodes } from './masking-nodes.js';

/** Their float16 kernels are as good as their operands. A norm's own kernel sums in float32. */
const TAKES_HALVES = new RegExp(
  `^(${[
    'Conv|ConvTranspose|Gemm|MatMul|Einsum|Add|Sub|Mul|Div|Pow|Neg|Abs|Min|Max|Where|Clip|Softmax',
    'Relu|LeakyRelu|PRelu|Sigmoid|HardSigmoid|HardSwish|Tanh|Erf|Gelu|(Layer|Batch|Instance)Normalization',
    'Reshape|Flatten|Transpose|Squeeze|Unsqueeze|Identity|Concat|Split|Slice|Gather|Expand|Tile|Pad|DepthToSpace|Resize',
    '(Global)?(Max|Average)Pool|Reduce(Max|Min|Mean|Sum)',
  ].join('|')})$`,
);
/** Their result depends on the small values or the last digits of an operand. So many steps before them stay exact too. */
const DELICATE = { operators: /^(Sqrt|Reciprocal|Log|Sin|Cos|Floor|Ceil|Round|Mod)$/, steps: 3 };
/** float16 ends at 65,504. A quarter of that leaves room for other samples and for partial sums, and far less for a made-up one. */
const LARGEST = { measured: 16000, guessed: 1000 };
/** Below 2⁻¹⁴ float16 loses digits. A tensor's usual values lie well under its peak. */
const SMALLEST = { constant: 2 ** -14, peak: 2 ** -9 };
/** A running sum in float16 swallows small terms once it has about this many. */
const MOST_TERMS = 256;

/** The values that the runtime computes once, when it loads the model. */
export function findLoadTimeValues(graph: Graph): Set<Value> {
  const found = new Set(graph.values().filter(({ constant }) => constant));
  for (const node of graph.nodes())
    if (!isRandom(node) && node.operands.every((x) => found.has(x))) for (const value of node.results) found.add(value);
  return found;
}

/** The constant that this is, or that Transposes and Identities make it from. */
export function findStoredConstant({ constant, producer }: Value): Tensor | undefined {
  return producer && ['Transpose', 'Identity'].includes(producer.op) ? findStoredConstant(producer.input) : constant;
}

export const listFloatOperands = (node: Node): Value[] =>
  // A Resize's scales are float32 whatever it works on.
  (node.op === 'Resize' ? [node.input] : node.operands).filter(({ type }) => type === 'float32');

/** Those that work on what the samples or the weights give. Masks, positions and sizes are no such thing, and stay exact. */
function featureNodes(graph: Graph, statics: ReadonlySet<Value>): Node[] {
  const features = new Set(graph.inputs);
  const isWeight = (x: Value): boolean => statics.has(x) && sampleElementCount(x) >= LARGE_CONSTANT_ELEMENTS;
  return graph.nodes().filter((node) => {
    const starts = (WEIGHTED_OPS.has(node.op) || node.op === 'Gather') && listFloatOperands(node).some(isWeight);
    if (
      !node.results.length ||
      statics.has(node.output) ||
      !(starts || listFloatOperands(node).some((x) => features.has(x)))
    )
      return false;
    for (const value of node.results) features.add(value);
    return node.output.type === 'float32';
  });
}

function delicateNodes(graph: Graph): Set<Node> {
  const found = new Set<Node>();
  const mark = (node: Node | undefined, steps: number): void => {
    if (!node || isLayer(node) || steps < 0) return;
    found.add(node);
    for (const { producer } of listFloatOperands(node)) mark(producer, steps - 1);
  };
  for (const node of graph.nodes()) {
    if (DELICATE.operators.test(node.op)) mark(node, DELICATE.steps);
    if (node.op === 'Div' && !node.inputs[1]?.constant) mark(node, 0);
  }
  return new Set([...found, ...findPrecisionCriticalLayers(graph), ...findMaskingNodes(graph)]);
}

/** Takes a node out of float16 wherever its Casts would write more bytes than it saves. */
function withFewCasts(halves: Set<Node>, statics: ReadonlySet<Value>): Set<Node> {
  const bytesFor = (value: Value): number => {
    const isHalf = value.producer !== undefined && halves.has(value.producer);
    const isCast = (isHalf && value.pinned) || dataConsumers(value).some((reader) => halves.has(reader) !== isHalf);
    return statics.has(value) ? 0 : sampleElementCount(value) * (isCast ? 6 : isHalf ? 2 : 4);
  };
  for (const node of [...halves, ...[...halves].reverse()].filter((own) => !isLayer(own) && own.op !== 'Gather')) {
    const around = (): number => sum([...listFloatOperands(node), ...node.results].map(bytesFor));
    const before = around();
    if (halves.delete(node) && around() > before) halves.add(node);
  }
  return halves;
}

/** The nodes that can compute in float16, given each tensor's largest size on the samples. */
export function selectFp16Nodes(
  graph: Graph,
  peaks: ReadonlyMap<string, number>,
  { isGuess, hasBranches }: { isGuess: boolean; hasBranches: boolean },
): Set<Node> {
  const statics = findLoadTimeValues(graph);
  const delicate = delicateNodes(graph);
  const largest = isGuess ? LARGEST.guessed : LARGEST.measured;
  const fits = (value: Value): boolean => {
    const constant = findStoredConstant(value);
    const peak = constant ? computeAbsMax(constant.floats(), 0, constant.size) : (peaks.get(value.name) ?? 0);
    const isTiny = peak > 0 && peak < SMALLEST[constant ? 'constant' : 'peak'];
    return peak <= (constant ? LARGEST.measured : largest) && !isTiny;
  };
  const sumFits = ({ op, input, output }: Node): boolean => {
    const terms = /^(GlobalAveragePool|AveragePool|ReduceMean|ReduceSum)$/.test(op)
      ? sampleElementCount(input) / sampleElementCount(output)
      : 1;
    const isOpen = terms > 1 && !allNumbers(input.dims?.slice(1));
    return !isOpen && terms <= MOST_TERMS && terms * (peaks.get(input.name) ?? 0) <= largest;
  };
  // Runtimes 1.30 to 1.32 give zeros for float16 blocks inside a branch on the CPU, where clients in Node load them.
  const breaksOnCpu = ({ inputs }: Node): boolean =>
    hasBranches && Boolean(inputs[1]?.producer?.number('block_size', 0));
  const able = featureNodes(graph, statics).filter(
    (node) =>
      TAKES_HALVES.test(node.op) &&
      !delicate.has(node) &&
      !breaksOnCpu(node) &&
      [...listFloatOperands(node), ...node.results].every(fits) &&
      sumFits(node),
  );
  return withFewCasts(new Set(able), statics);
}
