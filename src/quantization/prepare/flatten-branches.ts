import { type Feed, ignoreRuntimeFailure, openSession, withLazySession } from '../../backends/runtime/session.js';
import type { FloatLayer } from '../../common/api/measures.js';
import { required } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { type Dataset, datasetFromFeeds } from '../../data/dataset.js';
import { minCallsForRanges } from '../../evaluation/sample-checks/coverage.js';
import { decomposeUnsupportedGelus } from '../../ir/graph/gelu.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../ir/graph/shared-weights.js';
import { asFloats } from '../../ir/graph/tensor.js';
import { editAllScopes, listScopes } from '../../ir/onnx/bodies.js';
import { BRANCH_ATTRIBUTES, flattenIf, listCapturesByBranch } from '../../ir/onnx/branches.js';
import { listNestedNodes } from '../../ir/onnx/subgraphs.js';
import { isLayerType } from '../../ir/operators.js';
import { inferShapes } from '../../ir/shapes/infer.js';
import { FeedRecorder } from '../../models/protocols/trace.js';
import { liftConstants } from '../../passes/lift-constants.js';

/** A graph whose Ifs are laid flat, so that their branches get all that a plain graph gets. */
export interface FlattenedPart {
  graph: Graph;
  /** Whether any If was opened. Its `calls` are then no longer the samples themselves. */
  hasFlattenedBranches: boolean;
  calls: Dataset;
  /** The layers of the branches that too few samples take. They stay closed. */
  skippedBranchLayers: FloatLayer[];
  /** Puts the Ifs back around a graph that was made from this one. */
  restoreBranches(graph: Graph): Graph;
}

const isLarge = ({ constant }: Value): boolean =>
  constant?.type !== undefined && constant.size >= LARGE_CONSTANT_ELEMENTS;

function ownWeights(body: Graph): Value[] {
  liftConstants(body);
  return body.values().filter((value) => isLarge(value) && !value.pinned && !body.inputs.includes(value));
}

/** Moves the weights that subgraphs hold into the outermost graph, where every later step looks for them. */
export function hoistWeights(root: Graph): void {
  const [, ...bodies] = listScopes(root);
  if (!bodies.some((body) => ownWeights(body).length)) return;
  editAllScopes(root, (scope) => {
    for (const { name, constant, consumers } of scope === root ? [] : ownWeights(scope)) {
      const hoisted = scope.define(root.constant(required(constant, name), name).name);
      for (const reader of [...consumers]) reader.replaceInput(scope.value(name), hoisted);
    }
  });
}

function holdsLayers(node: Node): boolean {
  return node.op === 'If' && node.captures.some(isLarge) && listNestedNodes(node).some(({ type }) => isLayerType(type));
}

/** Each call's inputs, with all that the If reads and all that it gives to later nodes. Nothing, unless they are tensors. */
async function callsAround(graph: Graph, node: Node, data: Dataset): Promise<Feed[] | undefined> {
  const computed = node.operands.filter(({ producer }) => producer);
  const names = [...computed, ...node.results.filter(({ consumers }) => consumers.size)].map(({ name }) => name);
  const calls = new FeedRecorder();
  await withLazySession(
    () => openSession(graph.extractOutputs(names), { skipPrepacking: true }),
    async (session) => {
      for await (const { feed } of data.stream('Following the branches'))
        if (calls.hasRoom) calls.add({ ...feed, ...(names.length ? await session.run(feed) : {}) });
    },
  );
  const needed = [...names, ...node.operands.filter(({ constant }) => !constant).map(({ name }) => name)];
  return calls.feeds.every((feed) => needed.every((name) => feed[name])) ? calls.feeds : undefined;
}

async function openIf(
  opened: FlattenedPart,
  node: Node,
  needsRanges: boolean,
  job: Job,
): Promise<FlattenedPart | undefined> {
  const { graph } = opened;
  const calls = await ignoreRuntimeFailure(callsAround(graph, node, opened.calls));
  if (!calls?.length) return undefined;
  const branchTaken = (feed: Feed): number => Number(asFloats(feed[node.input.name] ?? node.input.constant)[0] !== 0);
  const byBranch = BRANCH_ATTRIBUTES.map((_, at) => calls.filter((feed) => branchTaken(feed) === at));
  const leastCalls = needsRanges ? minCallsForRanges(calls.length) : 1;
  const opens = byBranch.map(({ length }) => length >= leastCalls);
  // A weight that a closed branch reads too would be stored twice.
  const [first, second] = listCapturesByBranch(node);
  const isShared = (name: string): boolean => second.includes(name) && isLarge(graph.value(name));
  if (opens.includes(false) && first.some(isShared)) return undefined;

  inferShapes(graph);
  for (const value of [...node.operands, ...node.results]) value.type ??= calls[0][value.name]?.type;
  const flat = flattenIf(graph, node.id, opens);
  // One run of the flat graph stands for a call of each branch.
  const feeds = calls.map((outer, turn) => {
    const feed = { ...outer };
    for (const [at, own] of byBranch.entries())
      for (const [inner, name] of flat.branches[at]?.inputs ?? []) feed[inner] = own[turn % own.length][name];
    return Object.fromEntries(flat.graph.inputs.map(({ name }) => [name, feed[name]]));
  });
  const untaken = BRANCH_ATTRIBUTES.flatMap((branch, at) => {
    const reason = byBranch[at].length ? 'too few samples take its branch' : 'no sample takes its branch';
    const layers = opens[at] ? [] : listNestedNodes(node, branch).filter(({ type }) => isLayerType(type));
    return layers.map(({ label, type }) => ({ name: label, operator: type, reason }));
  });
  return {
    graph: flat.graph,
    hasFlattenedBranches: true,
    calls: datasetFromFeeds(feeds, job),
    skippedBranchLayers: [...opened.skippedBranchLayers, ...untaken],
    restoreBranches(made) {
      // No session looks for these inside a branch.
      const plain = made.clone();
      decomposeUnsupportedGelus(plain);
      return opened.restoreBranches(flat.restoreIf(plain));
    },
  };
}

/**
 * Opens each If that holds layers, and then those inside it. A graph with none stays as it is.
 *
 * @param needsRanges Activation ranges will be calibrated, so a branch that few calls take stays closed, and computes in float.
 */
export async function flattenBranches(
  graph: Graph,
  calls: Dataset,
  job: Job,
  needsRanges = false,
): Promise<FlattenedPart> {
  let opened: FlattenedPart = {
    graph,
    calls,
    hasFlattenedBranches: false,
    skippedBranchLayers: [],
    restoreBranches: (made) => made,
  };
  const tried = new Set<string>();
  for (;;) {
    const node = opened.graph.nodes().find((own) => holdsLayers(own) && !tried.has(own.id));
    if (!node) return opened;
    tried.add(node.id);
    opened = (await openIf(opened, node, needsRanges, job)) ?? opened;
  }
}
