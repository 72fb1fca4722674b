import { allNumbers } from '../graph/dims.js';
import type { Graph } from '../graph/graph.js';
import type { Node, Value } from '../graph/node.js';
import type { Tensor } from '../graph/tensor.js';
import { CONTRIB_RULES, ELEMENTWISE_RULES } from './elementwise.js';
import { LAYER_RULES } from './layers.js';
import { LAYOUT_RULES } from './layout.js';
import {
  type InferredDim,
  MAX_TRACKED_ELEMENTS,
  RuleContext,
  type ShapeRule,
  SymbolTable,
  type TensorFacts,
  unknownDims,
} from './rule-context.js';

const RULES = new Map(Object.entries({ ...ELEMENTWISE_RULES, ...LAYOUT_RULES, ...LAYER_RULES }));

function ruleFor(node: Node): ShapeRule | undefined {
  if (node.isStandardDomain) return RULES.get(node.type);
  return node.domain === 'com.microsoft' && Object.hasOwn(CONTRIB_RULES, node.type)
    ? CONTRIB_RULES[node.type]
    : undefined;
}

/** Few enough floats to be a Resize's scales. Reading every bias would cost time for nothing. */
const MOST_FLOATS = 5;

function constantFacts(tensor: Tensor): TensorFacts {
  const { dims, type, size } = tensor;
  // A sparse or narrow initializer only passes through, and its shape is not read.
  if (!type) return {};
  const short = dims.length <= 1 && size <= (type.startsWith('float') ? MOST_FLOATS : MAX_TRACKED_ELEMENTS);
  return { dims, type, contents: short && type !== 'float16' ? tensor.numbers() : undefined };
}

/** A layer's weights fix its input's rank or width: on any other, the model would fail. */
function demandedOf(node: Node, dims: readonly InferredDim[] | undefined): readonly InferredDim[] | undefined {
  const weight = node.isStandardDomain ? node.inputs[1]?.constant?.dims : undefined;
  if (!weight || weight.length < 2) return dims;
  const settled = (
    from: readonly InferredDim[] | undefined,
    axis: number,
    size: number,
  ): readonly InferredDim[] | undefined =>
    from && from.length > axis && typeof from[axis] !== 'number' ? from.with(axis, size) : from;
  if (node.type === 'Conv') return settled(dims ?? unknownDims(weight.length), 1, weight[1] * node.number('group', 1));
  if (node.type === 'Gemm')
    return settled(dims ?? [null, null], 1 - node.number('transA', 0), weight[node.number('transB', 0)]);
  return node.type === 'MatMul' && dims?.length ? settled(dims, dims.length - 1, weight[weight.length - 2]) : dims;
}

function resultsOf(node: Node, inputs: TensorFacts[], symbols: SymbolTable): (TensorFacts | undefined)[] {
  let found: ReturnType<ShapeRule>;
  try {
    found = ruleFor(node)?.(new RuleContext(node, inputs, symbols));
  } catch (error) {
    // An axis or an input that the node lacks. The runtime words that better than we could.
    if (!(error instanceof RangeError || error instanceof TypeError)) throw error;
  }
  return Array.from(node.outputs, (_, index) => {
    const facts = Array.isArray(found) ? found[index] : found;
    return facts && { type: inputs[0]?.type, ...facts };
  });
}

/** `settle` has the last word on each value's dims, and gets none for an input. */
function infer(
  sorted: readonly Node[],
  settle: (
    value: Value,
    dims: readonly InferredDim[] | undefined,
    symbols: SymbolTable,
  ) => readonly InferredDim[] | undefined,
): Map<Value, TensorFacts> {
  const symbols = new SymbolTable();
  const known = new Map<Value, TensorFacts>();
  const factsOf = (value: Value | undefined): TensorFacts => {
    if (!value) return {};
    const facts =
      known.get(value) ??
      (value.constant
        ? constantFacts(value.constant)
        : { type: value.declared?.type, dims: settle(value, undefined, symbols) });
    known.set(value, facts);
    return facts;
  };
  for (const node of sorted) {
    const inputs = node.inputs.map(factsOf);
    // An input may be read by subgraphs alone.
    for (const value of node.captures) factsOf(value);
    const demanded = demandedOf(node, inputs[0]?.dims);
    if (demanded !== inputs[0]?.dims) inputs[0].dims = settle(node.input, demanded, symbols);
    for (const [index, facts] of resultsOf(node, inputs, symbols).entries()) {
      const value = node.outputs[index];
      // Types are the same on every sample, so one that was observed is proven too.
      if (value)
        known.set(value, { ...facts, type: facts?.type ?? value.type, dims: settle(value, facts?.dims, symbols) });
    }
  }
  return known;
}

/**
 * Sets every value's `dims` and `type` from the inputs' declarations alone, and its `seen` from the inputs' own.
 * Returns the elements of the scalars and short vectors that are the same for every input.
 */
export function inferShapes(graph: Graph): Map<Value, readonly number[]> {
  const sorted = graph.nodes();
  // Each open axis of an input gets its own symbol: the runtime does not hold axes of one name to one size.
  const proven = infer(sorted, (value, dims, symbols) => {
    const declared = value.producer
      ? undefined
      : value.declared?.dims?.map((size) => (typeof size === 'number' ? size : null));
    return (dims ?? declared)?.map((size) => size ?? symbols.fresh());
  });
  const fixed = new Map<Value, readonly number[]>();
  for (const [value, { dims, type, contents }] of proven) {
    value.dims = dims?.every((size) => size !== null) ? dims : undefined;
    value.type = type;
    if (value.producer && allNumbers(contents) && allNumbers(dims)) fixed.set(value, contents);
  }
  const sampled = infer(sorted, (value, dims) =>
    allNumbers(dims) ? dims : (value.sampleDims ?? value.defaultTensor?.dims),
  );
  for (const [value, { dims }] of sampled) value.sampleDims = allNumbers(dims) ? dims : undefined;
  return fixed;
}
