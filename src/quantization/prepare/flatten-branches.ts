/**
 * Lets the layers inside If branches be quantized like any others. *Flattening* replaces an If with the nodes of both
 * its branches, each with its own graph inputs and outputs, so that one run executes both. The If is restored
 * afterwards.
 *
 * A *call* is one set of inputs to a graph. A *part* is one ONNX graph of the model. An If's *captures* are the values
 * of the enclosing graph that its branches read. A *scope* is a graph or one of its subgraphs.
 */

import {
  ignoreRuntimeFailure,
  type NamedTensors,
  openSession,
  withLazySession,
} from '../../backends/runtime/session.js';
import type { FloatLayer } from '../../common/api/measures.js';
import { required } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import { type Dataset, datasetFromFeeds } from '../../data/dataset.js';
import { computeMinCalibrationCalls } from '../../evaluation/sample-checks/coverage.js';
import { decomposeUnsupportedGelus } from '../../ir/graph/gelu.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { LARGE_CONSTANT_ELEMENTS } from '../../ir/graph/shared-weights.js';
import { asFloats } from '../../ir/graph/tensor.js';
import { editAllScopes, listScopes } from '../../ir/onnx/bodies.js';
import { BRANCH_ATTRIBUTES, type FlattenedIf, flattenIf, listCapturesByBranch } from '../../ir/onnx/branches.js';
import { listNestedNodes } from '../../ir/onnx/subgraphs.js';
import { isLayerType } from '../../ir/operators.js';
import { inferShapes } from '../../ir/shapes/infer.js';
import { FeedRecorder } from '../../models/protocols/trace.js';
import { liftConstants } from '../../passes/lift-constants.js';

/** A part whose If nodes have been flattened, with calls that match its new inputs. */
export interface FlattenedPart {
  graph: Graph;
  /** Whether any If was flattened. If so, `calls` holds recorded tensors instead of the original samples. */
  hasFlattenedBranches: boolean;
  calls: Dataset;
  /** The layers of the branches that too few samples take. Those branches are not flattened, and compute in float. */
  skippedBranchLayers: FloatLayer[];
  /** Restores the If nodes in a graph that was derived from `graph`, by rewriting or quantizing it. */
  restoreBranches(graph: Graph): Graph;
}

/** Whether the value is a constant that is large enough to be worth quantizing. */
const isWeight = ({ constant }: Value): boolean =>
  constant?.type !== undefined && constant.size >= LARGE_CONSTANT_ELEMENTS;

/** Lists the weights that a subgraph stores itself, after turning its Constant nodes into initializers. */
function listLocalWeights(body: Graph): Value[] {
  liftConstants(body);
  return body
    .values()
    .filter((value) => isWeight(value) && !value.isVisibleOutsideGraph && !body.inputs.includes(value));
}

/** Moves the weights that subgraphs store into the outermost graph, where every later step looks for them. */
export function hoistSubgraphWeights(root: Graph): void {
  const [, ...bodies] = listScopes(root);
  if (!bodies.some((body) => listLocalWeights(body).length)) return;
  editAllScopes(root, (scope) => {
    if (scope === root) return;
    for (const { name, constant, consumers } of listLocalWeights(scope)) {
      const outerName = root.constant(required(constant, name), name).name;
      // A value with no producer in a subgraph refers to the outer graph's value of that name.
      const hoisted = scope.define(outerName);
      for (const consumer of [...consumers]) consumer.replaceInput(scope.value(name), hoisted);
    }
  });
}

function isIfWithLayers(node: Node): boolean {
  return (
    node.typeUnlessExcluded === 'If' &&
    node.captures.some(isWeight) &&
    listNestedNodes(node).some(({ type }) => isLayerType(type))
  );
}

/**
 * Runs the graph, and records for each call its inputs, the values that the If reads, and the If's results that later
 * nodes read. Returns undefined if one of those is not a tensor, such as a sequence.
 */
async function recordValuesAroundIf(graph: Graph, ifNode: Node, calls: Dataset): Promise<NamedTensors[] | undefined> {
  const computedOperands = ifNode.operands.filter(({ producer }) => producer);
  const consumedResults = ifNode.results.filter(({ consumers }) => consumers.size);
  const outputNames = [...computedOperands, ...consumedResults].map(({ name }) => name);
  // The recorder has a memory limit. Once it has no room, the remaining calls are dropped.
  const recorder = new FeedRecorder();
  await withLazySession(
    () => openSession(graph.extractOutputs(outputNames), { skipPrepacking: true }),
    async (session) => {
      for await (const { feed } of calls.stream('Following the branches'))
        if (recorder.hasRoom) recorder.add({ ...feed, ...(outputNames.length ? await session.run(feed) : {}) });
    },
  );
  const requiredNames = [
    ...outputNames,
    ...ifNode.operands.filter(({ constant }) => !constant).map(({ name }) => name),
  ];
  return recorder.feeds.every((feed) => requiredNames.every((name) => feed[name])) ? recorder.feeds : undefined;
}

/**
 * Creates the calls for a flattened graph. Each branch must see only inputs on which it really runs. So each new call
 * takes the outer graph's inputs from one original call, and each branch's inputs from a call that took that branch,
 * cycling through those calls.
 */
function createFlattenedCalls(
  flattened: FlattenedIf,
  calls: readonly NamedTensors[],
  callsByBranch: readonly NamedTensors[][],
): NamedTensors[] {
  return calls.map((outerCall, callIndex) => {
    const feed = { ...outerCall };
    for (const [branchIndex, branchCalls] of callsByBranch.entries())
      for (const [branchInput, outerName] of flattened.branches[branchIndex]?.inputs ?? [])
        feed[branchInput] = branchCalls[callIndex % branchCalls.length][outerName];
    return Object.fromEntries(flattened.graph.inputs.map(({ name }) => [name, feed[name]]));
  });
}

/** Flattens those branches of one If that enough calls take. Returns undefined if the If must stay as it is. */
async function tryFlattenIf(
  part: FlattenedPart,
  ifNode: Node,
  needsRanges: boolean,
  job: Job,
): Promise<FlattenedPart | undefined> {
  const { graph } = part;
  const calls = await ignoreRuntimeFailure(recordValuesAroundIf(graph, ifNode, part.calls));
  if (!calls?.length) return undefined;

  // The index is 0 for the else branch and 1 for the then branch, as in `BRANCH_ATTRIBUTES`.
  const condition = ifNode.input;
  const getBranchIndex = (feed: NamedTensors): number =>
    Number(asFloats(feed[condition.name] ?? condition.constant)[0] !== 0);
  const callsByBranch = BRANCH_ATTRIBUTES.map((_, index) => calls.filter((feed) => getBranchIndex(feed) === index));
  const minCalls = needsRanges ? computeMinCalibrationCalls(calls.length) : 1;
  const shouldFlatten = callsByBranch.map(({ length }) => length >= minCalls);

  // If only one branch were quantized, a weight that both read would be stored twice.
  const [elseCaptures, thenCaptures] = listCapturesByBranch(ifNode);
  const isSharedWeight = (name: string): boolean => thenCaptures.includes(name) && isWeight(graph.value(name));
  if (shouldFlatten.includes(false) && elseCaptures.some(isSharedWeight)) return undefined;

  inferShapes(graph);
  for (const value of [...ifNode.operands, ...ifNode.results]) value.type ??= calls[0][value.name]?.type;
  const flattened = flattenIf(graph, ifNode.id, shouldFlatten);
  const skippedLayers = BRANCH_ATTRIBUTES.flatMap((attribute, index) => {
    if (shouldFlatten[index]) return [];
    const reason = callsByBranch[index].length ? 'too few samples take its branch' : 'no sample takes its branch';
    const layers = listNestedNodes(ifNode, attribute).filter(({ type }) => isLayerType(type));
    return layers.map(({ displayName, type }) => ({ name: displayName, operator: type, reason }));
  });
  return {
    graph: flattened.graph,
    hasFlattenedBranches: true,
    calls: datasetFromFeeds(createFlattenedCalls(flattened, calls, callsByBranch), job),
    skippedBranchLayers: [...part.skippedBranchLayers, ...skippedLayers],
    restoreBranches(derivedGraph) {
      // Before opset 20, a Gelu must be decomposed into basic operators. That is normally done as a session opens, but
      // only in the outermost graph, so it is done here, before the nodes return to their branches.
      const copy = derivedGraph.clone();
      decomposeUnsupportedGelus(copy);
      return part.restoreBranches(flattened.restoreIf(copy));
    },
  };
}

/**
 * Flattens each If, nested Ifs included, that contains layers and reads a weight of the enclosing graph. An If stays as
 * it is if its inputs cannot be recorded, or if a branch that is not flattened shares a weight with the other branch.
 *
 * @param needsRanges Whether activation ranges will be calibrated. If so, a branch that few calls take is not
 * flattened, and stays in float. A branch that no call takes is never flattened.
 */
export async function flattenBranches(
  graph: Graph,
  calls: Dataset,
  job: Job,
  needsRanges = false,
): Promise<FlattenedPart> {
  let part: FlattenedPart = {
    graph,
    calls,
    hasFlattenedBranches: false,
    skippedBranchLayers: [],
    restoreBranches: (derivedGraph) => derivedGraph,
  };
  const triedIds = new Set<string>();
  for (;;) {
    const ifNode = part.graph.nodes().find((node) => isIfWithLayers(node) && !triedIds.has(node.id));
    if (!ifNode) return part;
    triedIds.add(ifNode.id);
    part = (await tryFlattenIf(part, ifNode, needsRanges, job)) ?? part;
  }
}
