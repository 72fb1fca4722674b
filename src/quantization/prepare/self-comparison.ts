/** Keeps `validate` from passing a model by comparing it with itself. */

import { isDeepStrictEqual } from 'node:util';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import type { ElementType } from '../../ir/graph/tensor.js';
import { listScopes } from '../../ir/onnx/bodies.js';
import { hasRecord } from '../../ir/onnx/record.js';
import { getGraphs, type Model } from '../../models/read-folder.js';
import { findQuantizedNode } from './check-model.js';

const NARROW_TYPES: readonly (ElementType | undefined)[] = ['float16', 'int8', 'uint8'];
/** A constant with fewer values is a parameter, such as a pixel mean, and not a weight. */
const MIN_WEIGHT_VALUES = 64;

/** Whether Kenosis wrote the graph, or it has quantized nodes or narrow weights, in a subgraph or not. */
function hasReducedPrecision(graph: Graph): boolean {
  const isNarrowWeight = ({ constant }: Value): boolean =>
    constant !== undefined && NARROW_TYPES.includes(constant.type) && constant.size >= MIN_WEIGHT_VALUES;
  return (
    hasRecord(graph) ||
    listScopes(graph).some((scope) => findQuantizedNode(scope) || scope.values().some(isNarrowWeight))
  );
}

/** Whether some graph of the model is quantized, or converted to float16. */
export const hasQuantizedGraph = (model: Model): boolean => getGraphs(model).some(hasReducedPrecision);

function isSameValue(a: Value | undefined, b: Value | undefined): boolean {
  if (a?.name !== b?.name || !isDeepStrictEqual(a?.constant?.dims, b?.constant?.dims)) return false;
  return !a?.constant || !b?.constant || Buffer.compare(a.constant.bytes(), b.constant.bytes()) === 0;
}

function zipEvery<T>(a: readonly T[], b: readonly T[], isSame: (a: T, b: T) => boolean): boolean {
  return a.length === b.length && a.every((item, index) => isSame(item, b[index]));
}

function isSameNode(a: Node, b: Node): boolean {
  const valuesOf = ({ inputs, captures, outputs }: Node): (Value | undefined)[] => [...inputs, ...captures, ...outputs];
  const originsOf = ({ attributes }: Node): unknown[] => [...attributes.values()].map(({ origin }) => origin);
  return (
    a.type === b.type &&
    isDeepStrictEqual(originsOf(a), originsOf(b)) &&
    zipEvery(valuesOf(a), valuesOf(b), isSameValue)
  );
}

/** Whether two models have the same nodes and weights. Their metadata, and the files that hold the weights, may differ. */
export function isSameModel(a: Model, b: Model): boolean {
  return zipEvery(getGraphs(a), getGraphs(b), (first, second) => zipEvery(first.nodes(), second.nodes(), isSameNode));
}
