/**
 * Symbolic shape inference. It starts from the declared graph inputs and the constants, and ignores the file's
 * `value_info`, so what it finds holds for every input and can justify a rewrite.
 *
 * A size is a number if it is static, and a string symbol if it is dynamic. The elements (`contents`) of short vectors
 * are tracked too, so that a shape that the graph computes, as in Shape → Gather → Concat → Reshape, is understood. A
 * tensor's *facts* are what is known of its dims, type and contents.
 */

import { allNumbers } from '../graph/dims.js';
import type { Graph } from '../graph/graph.js';
import type { Node, Value } from '../graph/node.js';
import type { Tensor } from '../graph/tensor.js';
import { CONTRIB_RULES, ELEMENTWISE_RULES } from './elementwise.js';
import { LAYER_RULES } from './layers.js';
import { RESHAPE_INDEX_AND_REDUCE_RULES } from './layout.js';
import {
  type InferredDim,
  MAX_TRACKED_ELEMENTS,
  RuleContext,
  type ShapeRule,
  SymbolTable,
  type TensorFacts,
  unknownDims,
} from './rule-context.js';

// The layout rules cover reshaping, slicing, joining, indexing and reducing. The layer rules cover Conv, MatMul and the
// like.
const STANDARD_RULES = new Map(
  Object.entries({ ...ELEMENTWISE_RULES, ...RESHAPE_INDEX_AND_REDUCE_RULES, ...LAYER_RULES }),
);

function findRule(node: Node): ShapeRule | undefined {
  if (node.isStandardDomain) return STANDARD_RULES.get(node.type);
  return node.domain === 'com.microsoft' && Object.hasOwn(CONTRIB_RULES, node.type)
    ? CONTRIB_RULES[node.type]
    : undefined;
}

/**
 * The maximum length of a float constant whose elements are tracked. That covers a Resize's scales, and avoids loading
 * every bias.
 */
const MAX_TRACKED_FLOATS = 5;

/** Returns a constant's dims and type, and its elements if it is a scalar or a short vector. */
function describeConstant(tensor: Tensor): TensorFacts {
  const { dims, type, size } = tensor;
  // A sparse, string or sub-byte initializer has no `type`. It is only copied through, so nothing is claimed about it.
  if (!type) return {};
  const maxElements = type.startsWith('float') ? MAX_TRACKED_FLOATS : MAX_TRACKED_ELEMENTS;
  const isTracked = dims.length <= 1 && size <= maxElements && type !== 'float16';
  return { dims, type, contents: isTracked ? tensor.numbers() : undefined };
}

/** A tensor's dims, or undefined if even its rank is unknown. */
type MaybeDims = readonly InferredDim[] | undefined;

/** Returns dims with a size set on an axis that is not static yet. Otherwise the same array is returned. */
function withStaticSize(dims: MaybeDims, axis: number, size: number): MaybeDims {
  return dims && dims.length > axis && typeof dims[axis] !== 'number' ? dims.with(axis, size) : dims;
}

/**
 * Refines the dims of a layer's input with the rank and the channel count that its weights require, since the model
 * would fail on any others. The same array is returned if nothing is learned.
 */
function refineInputFromWeights(node: Node, dims: MaybeDims): MaybeDims {
  const weightDims = node.isStandardDomain ? node.inputs[1]?.constant?.dims : undefined;
  if (!weightDims || weightDims.length < 2) return dims;
  if (node.type === 'Conv') {
    return withStaticSize(dims ?? unknownDims(weightDims.length), 1, weightDims[1] * node.number('group', 1));
  }
  if (node.type === 'Gemm') {
    return withStaticSize(dims ?? [null, null], 1 - node.number('transA', 0), weightDims[node.number('transB', 0)]);
  }
  if (node.type === 'MatMul' && dims?.length)
    return withStaticSize(dims, dims.length - 1, weightDims[weightDims.length - 2]);
  return dims;
}

/** Applies a node's rule, and returns the facts of each output, or undefined where nothing is known. */
function inferOutputs(node: Node, inputs: TensorFacts[], symbols: SymbolTable): (TensorFacts | undefined)[] {
  let inferred: ReturnType<ShapeRule>;
  try {
    inferred = findRule(node)?.(new RuleContext(node, inputs, symbols));
  } catch (error) {
    // These errors mean a malformed node, with a missing axis or input. The runtime reports that more clearly when it
    // loads it.
    if (!(error instanceof RangeError || error instanceof TypeError)) throw error;
  }
  return Array.from(node.outputs, (_, index) => {
    const facts = Array.isArray(inferred) ? inferred[index] : inferred;
    return facts && { type: inputs[0]?.type, ...facts };
  });
}

/**
 * Chooses the dims to record for a value, given those that the rules inferred. For a graph input, `inferred` starts
 * undefined.
 */
type DimsResolver = (value: Value, inferred: MaybeDims, symbols: SymbolTable) => MaybeDims;

/** Applies the rules to topologically sorted nodes, and returns the facts of every value. */
function propagateFacts(sorted: readonly Node[], resolveDims: DimsResolver): Map<Value, TensorFacts> {
  const symbols = new SymbolTable();
  const factsByValue = new Map<Value, TensorFacts>();
  const describeConstantOrInput = (value: Value): TensorFacts =>
    value.constant
      ? describeConstant(value.constant)
      : { type: value.declared?.type, dims: resolveDims(value, undefined, symbols) };
  const getFacts = (value: Value | undefined): TensorFacts => {
    if (!value) return {};
    const facts = factsByValue.get(value) ?? describeConstantOrInput(value);
    factsByValue.set(value, facts);
    return facts;
  };
  for (const node of sorted) {
    const inputs = node.inputs.map(getFacts);
    // A graph input that only subgraphs read needs its facts too.
    for (const value of node.captures) getFacts(value);
    const refinedDims = refineInputFromWeights(node, inputs[0]?.dims);
    if (refinedDims !== inputs[0]?.dims) inputs[0].dims = resolveDims(node.input, refinedDims, symbols);
    for (const [index, facts] of inferOutputs(node, inputs, symbols).entries()) {
      const value = node.outputs[index];
      if (!value) continue;
      // A type is the same for every input, so a type that was observed on a sample counts as proven.
      const type = facts?.type ?? value.type;
      factsByValue.set(value, { ...facts, type, dims: resolveDims(value, facts?.dims, symbols) });
    }
  }
  return factsByValue;
}

/**
 * Resolves dims that hold for every input. Each unknown size gets a new symbol. That includes each dynamic axis of a
 * graph input, because the runtime does not enforce that axes with the same name have the same size.
 */
const resolveProvenDims: DimsResolver = (value, inferred, symbols) => {
  const declared = value.producer
    ? undefined
    : value.declared?.dims?.map((size) => (typeof size === 'number' ? size : null));
  return (inferred ?? declared)?.map((size) => size ?? symbols.createSymbol());
};

/** Resolves dims as `resolveProvenDims` does, except that the inputs' axes that have the same name get the same symbol. */
const resolveDeclaredDims: DimsResolver = (value, inferred, symbols) => {
  const declared = value.producer ? undefined : value.declared?.dims;
  const named = declared?.map((size) => (typeof size === 'string' ? symbols.symbolFor('axis', size) : size));
  return resolveProvenDims(value, inferred ?? named, symbols);
};

/**
 * Resolves the dims on one sample. Unless every inferred size is a number, the value's `observedDims` are used, or else
 * the dims of its `defaultTensor` (the initializer of an optional graph input).
 */
const resolveSampleDims: DimsResolver = (value, inferred) =>
  allNumbers(inferred) ? inferred : (value.observedDims ?? value.defaultTensor?.dims);

/**
 * Sets every value's `dims` and `type`, which hold for any input, from the inputs' declarations. Also sets its
 * `observedDims`, its shape on one real sample, from the inputs' `observedDims`. Returns the elements of the computed
 * scalars and short vectors that are the same for every input.
 *
 * @param options With `trustsAxisNames`, the dims hold only for inputs whose axes of the same name have the same size.
 */
export function inferShapes(graph: Graph, { trustsAxisNames = false } = {}): Map<Value, readonly number[]> {
  const sorted = graph.nodes();
  const constantContents = new Map<Value, readonly number[]>();
  for (const [value, { dims, type, contents }] of propagateFacts(
    sorted,
    trustsAxisNames ? resolveDeclaredDims : resolveProvenDims,
  )) {
    value.dims = dims?.every((size) => size !== null) ? dims : undefined;
    value.type = type;
    if (value.producer && allNumbers(contents) && allNumbers(dims)) constantContents.set(value, contents);
  }
  for (const [value, { dims }] of propagateFacts(sorted, resolveSampleDims)) {
    value.observedDims = allNumbers(dims) ? dims : undefined;
  }
  return constantContents;
}
