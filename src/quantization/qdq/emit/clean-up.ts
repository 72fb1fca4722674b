/**
 * The last pass over a quantized graph, which prepares it to be saved and loaded by ONNX Runtime.
 *
 * A node or a tensor has an `origin` if it was read from the user's file. A value that is visible outside the graph,
 * such as an input or an output, must keep its name.
 */
import { decomposeUnsupportedGelus } from '../../../ir/graph/gelu.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { hashTensor } from '../../../ir/graph/shared-weights.js';
import { inferShapes } from '../../../ir/shapes/infer.js';
import type { Pass } from '../../../passes/pass.js';
import { CONSTANT_MERGING_DEFAULTS } from './defaults.js';

/**
 * Removes the Identity nodes that earlier passes added as placeholders, unless one connects two values whose names must
 * both be kept.
 */
function removeAddedIdentities(graph: Graph): void {
  for (const node of graph.nodes()) {
    const isAddedIdentity = node.typeUnlessExcluded === 'Identity' && !node.origin;
    if (isAddedIdentity && !(node.output.isVisibleOutsideGraph && node.input.isVisibleOutsideGraph))
      graph.replace(node.output, node.input);
  }
}

/**
 * Declares the output shape of each Reshape whose target shape is computed. ONNX Runtime's shape inference loses the
 * rank there, and it would then insert Transposes around every later Conv.
 */
function declareReshapeRanks(graph: Graph): void {
  const reshapeOutputs = graph
    .nodes()
    .filter((node) => node.type === 'Reshape' && !node.inputs[1]?.constant && !node.output.isVisibleOutsideGraph)
    .map((node) => node.output);
  if (reshapeOutputs.length) inferShapes(graph);
  for (const output of reshapeOutputs) {
    const dims = output.dims?.map((size) => (typeof size === 'number' ? size : null));
    if (dims && output.type) output.declared = { type: output.type, dims };
  }
}

/** Makes the node names unique, as ONNX Runtime requires. The user's nodes have the first claim to a name. */
function deduplicateNodeNames(graph: Graph): void {
  const nodes = graph.nodes();
  const userNodes = nodes.filter(({ origin }) => origin);
  const addedNodes = nodes.filter(({ origin }) => !origin);
  const usedNames = new Set<string>();
  for (const node of [...userNodes, ...addedNodes]) {
    while (node.name && usedNames.has(node.name)) node.name += '_';
    usedNames.add(node.name);
  }
}

/** Merges the equal constants that quantization added, such as the int8 copies of a shared weight, into one. */
function mergeEqualConstants(graph: Graph): void {
  const firstByHash = new Map<string, Value>();
  for (const value of graph.values()) {
    const { constant } = value;
    if (!constant?.type || constant.origin || constant.byteLength < CONSTANT_MERGING_DEFAULTS.minBytes) continue;
    if (value.isVisibleOutsideGraph || !value.consumers.size) continue;
    const hash = hashTensor(constant);
    const first = firstByHash.get(hash);
    if (first) {
      for (const consumer of [...value.consumers]) consumer.replaceInput(value, first);
    } else {
      firstByHash.set(hash, value);
    }
  }
}

/** The pass that removes placeholders, dead nodes and duplicate constants, and makes the graph valid for its opset. */
export const cleanUpGraph: Pass = {
  name: 'clean-up',
  apply(graph) {
    removeAddedIdentities(graph);
    // A Gelu is unsupported if the graph's opset does not have that operator yet.
    decomposeUnsupportedGelus(graph);
    graph.prune();
    mergeEqualConstants(graph);
    graph.prune();
    declareReshapeRanks(graph);
    deduplicateNodeNames(graph);
  },
};
