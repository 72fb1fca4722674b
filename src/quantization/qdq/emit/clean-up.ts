import { decomposeUnsupportedGelus } from '../../../ir/graph/gelu.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Value } from '../../../ir/graph/node.js';
import { hashTensor } from '../../../ir/graph/shared-weights.js';
import { inferShapes } from '../../../ir/shapes/infer.js';
import type { Pass } from '../../../passes/pass.js';

/** Those that we put before the outputs, and those that are left of a Mul that got no gains. */
function removeOwnIdentities(graph: Graph): void {
  for (const node of graph.nodes()) {
    if (node.op === 'Identity' && !node.origin && !(node.output.pinned && node.input.pinned))
      graph.replace(node.output, node.input);
  }
}

/** The runtime's inference loses the rank at a computed Reshape, and it then transposes around every later Conv. */
function declareRanks(graph: Graph): void {
  const reshaped = graph
    .nodes()
    .flatMap((node) =>
      node.type === 'Reshape' && !node.inputs[1]?.constant && !node.output.pinned ? node.output : [],
    );
  if (reshaped.length) inferShapes(graph);
  for (const value of reshaped) {
    const dims = value.dims?.map((size) => (typeof size === 'number' ? size : null));
    if (dims && value.type) value.declared = { type: value.type, dims };
  }
}

/** The runtime refuses two nodes of one name. The user's keep theirs. */
function separateNames(graph: Graph): void {
  const nodes = graph.nodes();
  const taken = new Set<string>();
  for (const node of [...nodes.filter(({ origin }) => origin), ...nodes.filter(({ origin }) => !origin)]) {
    while (node.name && taken.has(node.name)) node.name += '_';
    taken.add(node.name);
  }
}

/** Scales and zero points of tensors stay apart, under the names that say whose they are. */
const LEAST_MERGED_BYTES = 64;

function mergeEqualConstants(graph: Graph): void {
  const firsts = new Map<string, Value>();
  for (const value of graph.values()) {
    const { constant } = value;
    if (!constant?.type || constant.origin || constant.byteLength < LEAST_MERGED_BYTES) continue;
    if (value.pinned || !value.consumers.size) continue;
    const first = firsts.get(hashTensor(constant)) ?? value;
    firsts.set(hashTensor(constant), first);
    for (const reader of first === value ? [] : [...value.consumers]) reader.replaceInput(value, first);
  }
}

export const cleanUpGraph: Pass = {
  name: 'tidy',
  apply(graph) {
    removeOwnIdentities(graph);
    decomposeUnsupportedGelus(graph);
    graph.prune();
    mergeEqualConstants(graph);
    graph.prune();
    declareRanks(graph);
    separateNames(graph);
  },
};
