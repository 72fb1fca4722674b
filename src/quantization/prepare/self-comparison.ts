/**
 * Checks for the `validate` command, which compares a quantized model with its FP32 original. They detect that the user
 * passed the same model twice, or one that is not quantized, which would trivially match.
 */

import { isDeepStrictEqual } from 'node:util';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import type { ElementType } from '../../ir/graph/tensor.js';
import { listScopes } from '../../ir/onnx/bodies.js';
import { hasKenosisMetadata } from '../../ir/onnx/record.js';
import { getGraphs, type Model } from '../../models/read-folder.js';
import { findQuantizedNode } from './check-model.js';

const REDUCED_PRECISION_TYPES: readonly (ElementType | undefined)[] = ['float16', 'int8', 'uint8'];
/** The fewest elements in a weight. A smaller constant is a parameter, such as a pixel mean. */
const MIN_WEIGHT_ELEMENTS = 64;

/**
 * Whether this tool (Kenosis) wrote the graph, or it has quantized nodes or reduced-precision weights, including in its
 * subgraphs.
 */
function hasReducedPrecision(graph: Graph): boolean {
  const isReducedPrecisionWeight = ({ constant }: Value): boolean =>
    constant !== undefined && REDUCED_PRECISION_TYPES.includes(constant.type) && constant.size >= MIN_WEIGHT_ELEMENTS;
  return (
    hasKenosisMetadata(graph) ||
    // The *scopes* are the graph itself and its subgraphs.
    listScopes(graph).some((scope) => findQuantizedNode(scope) || scope.values().some(isReducedPrecisionWeight))
  );
}

/** Whether some graph of the model is quantized, or converted to float16. */
export const hasQuantizedGraph = (model: Model): boolean => getGraphs(model).some(hasReducedPrecision);

/** Whether two values have the same name and, if they are constants, the same shape and bytes. */
function isSameValue(a: Value | undefined, b: Value | undefined): boolean {
  if (a?.name !== b?.name || !isDeepStrictEqual(a?.constant?.dims, b?.constant?.dims)) return false;
  return !a?.constant || !b?.constant || Buffer.compare(a.constant.bytes(), b.constant.bytes()) === 0;
}

/** Whether two lists have the same length, and `isSame` holds at every index. */
function areListsEqual<T>(a: readonly T[], b: readonly T[], isSame: (a: T, b: T) => boolean): boolean {
  return a.length === b.length && a.every((item, index) => isSame(item, b[index]));
}

function isSameNode(a: Node, b: Node): boolean {
  // `captures` are the values that a node's subgraphs read from the enclosing graph.
  const listValues = ({ inputs, captures, outputs }: Node): (Value | undefined)[] => [
    ...inputs,
    ...captures,
    ...outputs,
  ];
  // An attribute's `origin` is the protobuf message that it was read from, which includes any subgraph.
  const listAttributeMessages = ({ attributes }: Node): unknown[] =>
    [...attributes.values()].map(({ origin }) => origin);
  return (
    a.type === b.type &&
    isDeepStrictEqual(listAttributeMessages(a), listAttributeMessages(b)) &&
    areListsEqual(listValues(a), listValues(b), isSameValue)
  );
}

/**
 * Whether two models have the same nodes and weights. Their metadata, and the files that hold the weights, may differ.
 */
export function isSameModel(a: Model, b: Model): boolean {
  return areListsEqual(getGraphs(a), getGraphs(b), (first, second) =>
    areListsEqual(first.nodes(), second.nodes(), isSameNode),
  );
}
