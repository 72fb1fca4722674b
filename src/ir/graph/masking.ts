import type { Graph } from './graph.js';
import type { Node, Value } from './node.js';
import type { Tensor } from './tensor.js';

/** Models add -1e4 or less to a score to mask it out. What the score itself adds leaves it below this. */
export const MASK_VALUE_THRESHOLD = -5e3;
export const LOWEST_FLOAT32 = -3.4028234663852886e38;
/** A mask lies at least this many times as far from zero as any value beside it. */
const APART = 50;

/** For a constant that is added or stored. Where a tensor's other values are at hand, use `maskCeiling`. */
export const mayBeMaskValue = (value: number): boolean => value <= MASK_VALUE_THRESHOLD;

/** Values up to this are masks and not signal. It is -Infinity unless they lie far below all the others. */
export function findHighestMaskValue(values: Float32Array): number {
  let highestMask = -Infinity;
  let peak = -1;
  for (let i = 0; i < values.length; i++) {
    if (values[i] <= MASK_VALUE_THRESHOLD) highestMask = Math.max(highestMask, values[i]);
    else if (Math.abs(values[i]) > peak) peak = Math.abs(values[i]);
  }
  return peak >= 0 && -highestMask > APART * peak ? highestMask : -Infinity;
}

/** The Softmax whose NaNs this Where turns to zero, as PyTorch's attention does for a row that is wholly masked. */
export function matchSoftmaxNaNGuard({ op, inputs: [condition, zero, shares] }: Node): Value | undefined {
  const [test, softmax] = [condition?.producer, shares?.producer];
  const isOverRows =
    softmax?.op === 'Softmax' && [-1, Number(shares?.dims?.length) - 1].includes(softmax.number('axis', -1));
  return op === 'Where' && test?.op === 'IsNaN' && test.input === shares && zero?.scalar === 0 && isOverRows
    ? shares
    : undefined;
}

export const addNaNGuard = (graph: Graph, x: Value): Value =>
  graph.op('Where', [graph.op('IsNaN', [x]), graph.scalar(0), x]);

/** Operators that build an attention mask, or apply it to the scores. */
const MASK_OPERATORS =
  /^(Where|Mul|Add|Sub|Expand|ConstantOfShape|Max|Clip|Min|Equal|Trilu|Slice|Cast|Unsqueeze|Reshape)$/;

export const isMaskOperator = ({ op }: Node): boolean => MASK_OPERATORS.test(op);

/** The float constants that a node reads, or fills its output with. */
export function listFloatConstants(node: Node): Tensor[] {
  const fill = node.attributes.get('value');
  const tensors = [
    fill && 'tensor' in fill ? fill.tensor : undefined,
    ...node.operands.map(({ constant }) => constant),
  ];
  return tensors.filter((tensor): tensor is Tensor => tensor?.type === 'float32');
}
