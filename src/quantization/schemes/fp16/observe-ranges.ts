/**
 * Measures the largest absolute value of every activation, so that the fp16 conversion can avoid overflow and
 * underflow.
 *
 * Each *part* (one ONNX graph of the model) gets extra outputs that compute ReduceMax(Abs(x)), also inside its If
 * branches. The samples are streamed through the whole model, so no inputs are kept in memory. A part arrives
 * *flattened*, with its If branches inlined, and `restoreBranches` puts them back. In the names of generated tensors,
 * "peaks" means these largest magnitudes.
 */

import { openSectionedSession } from '../../../backends/runtime/sections.js';
import { closeAll, LazySession, type OpenRunner } from '../../../backends/runtime/session.js';
import type { Dataset } from '../../../data/dataset.js';
import { toLoadedParts } from '../../../evaluation/fidelity/baseline.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { asFloats, Tensor } from '../../../ir/graph/tensor.js';
import { parseBodies, replaceBodies } from '../../../ir/onnx/bodies.js';
import type { Protocol } from '../../../models/protocols/protocol.js';
import { orderObserverNodesEarly } from '../../observers/run-observers.js';
import type { FlattenedPart } from '../../prepare/flatten-branches.js';
import { findLoadTimeValues } from './select-fp16-nodes.js';

/** A value in the graph whose elements are the largest magnitudes of the tensors in `names`, in that order. */
interface MagnitudeOutput {
  value: Value;
  names: string[];
}

/** A map from the name of each value to observe to the name under which its magnitude is reported. */
type ReportedNames = ReadonlyMap<string, string>;

/**
 * Gives an If node one extra output per branch, which holds the magnitudes inside that branch. Both branches must have
 * the same outputs, so the other branch returns zeros for it.
 */
function addBranchMagnitudeOutputs(graph: Graph, ifNode: Node, reportedNames: ReportedNames): MagnitudeOutput[] {
  const branches = parseBodies(graph, ifNode);
  const namesByOutput = branches.flatMap((observedBranch) => {
    const innerOutputs = addMagnitudeNodes(observedBranch, reportedNames);
    const names = innerOutputs.flatMap((output) => output.names);
    if (!names.length) return [];
    // ONNX Runtime runs these Reshapes in the reverse of their order in the graph. Creating them in reverse lets it
    // free each tensor as early as possible.
    const vectors = innerOutputs
      .toReversed()
      .map(({ value }) => observedBranch.op('Reshape', [value, observedBranch.ints([-1])]));
    const magnitudes = observedBranch.op('Concat', vectors.toReversed(), { axis: 0 }, 'peaks');
    const zeros = Tensor.from('float32', new Float32Array(names.length));
    for (const branch of branches) {
      const output = branch === observedBranch ? magnitudes : branch.op('Identity', [branch.constant(zeros)]);
      branch.addOutput(Object.assign(output, { declared: { type: 'float32' } }));
    }
    return [names];
  });
  if (!namesByOutput.length) return [];

  for (const { name } of branches.flatMap((branch) => branch.values())) graph.reservedNames.add(name);
  const outputs = namesByOutput.map((names) => ({ names, value: graph.createValue('branch_peaks') }));
  for (const { value } of outputs) ifNode.setOutput(ifNode.outputs.length, value);
  replaceBodies(graph, ifNode, branches);
  return outputs;
}

/** Adds the nodes that compute the largest magnitude of each observed value, in this graph and in its If branches. */
function addMagnitudeNodes(graph: Graph, reportedNames: ReportedNames): MagnitudeOutput[] {
  return graph.nodes().flatMap((node) => {
    const outputs = node.results.flatMap((result) => {
      const name = reportedNames.get(result.name);
      return name ? { names: [name], value: graph.op('ReduceMax', [graph.op('Abs', [result])], { keepdims: 0 }) } : [];
    });
    return node.typeUnlessExcluded === 'If'
      ? [...addBranchMagnitudeOutputs(graph, node, reportedNames), ...outputs]
      : outputs;
  });
}

/**
 * Selects the float activations of a flattened graph for observation. Adds an Identity on each input that is read, so
 * that the observed value has a producer. *Load-time values* are left out: the constants, and whatever the runtime
 * folds into constants.
 */
function selectObservedValues(flatGraph: Graph): ReportedNames {
  const loadTimeValues = findLoadTimeValues(flatGraph);
  const activations = flatGraph.values().filter((value) => value.type === 'float32' && !loadTimeValues.has(value));
  const reportedNames = new Map<string, string>();
  for (const value of activations) {
    if (value.producer) reportedNames.set(value.name, value.name);
    else if (value.consumers.size) {
      // A branch's input loses its name when the If is restored. This Identity stays inside the branch and keeps its
      // name.
      const consumers = [...value.consumers];
      const alias = flatGraph.op('Identity', [value], {}, `${value.name}_observed`);
      for (const consumer of consumers) consumer.replaceInput(value, alias);
      reportedNames.set(alias.name, value.name);
    }
  }
  return reportedNames;
}

/**
 * Creates a runner for a part that updates `maxMagnitudes` on every run. The part's If nodes are restored first, so
 * that each run observes only the branch that it takes.
 */
function createObservingRunner(part: FlattenedPart, maxMagnitudes: Map<string, number>): OpenRunner & { graph: Graph } {
  const flatGraph = part.graph.clone();
  const reportedNames = selectObservedValues(flatGraph);
  const graph = part.restoreBranches(flatGraph);
  const observedGraph = graph.clone();
  const magnitudeOutputs = addMagnitudeNodes(observedGraph, reportedNames).map(({ value, names }) => ({
    names,
    outputName: observedGraph.addOutput(value),
  }));
  const session = new LazySession(() =>
    openSectionedSession(observedGraph, { orderNodes: (observed) => orderObserverNodesEarly(observed, graph) }),
  );
  return {
    graph,
    close: () => session.close(),
    async run(feed) {
      const results = await session.run(feed);
      for (const { outputName, names } of magnitudeOutputs) {
        const magnitudes = asFloats(results[outputName]);
        for (const [index, name] of names.entries())
          maxMagnitudes.set(name, Math.max(maxMagnitudes.get(name) ?? 0, magnitudes[index]));
        delete results[outputName];
      }
      return results;
    },
  };
}

/**
 * Runs the model on all samples, and returns for each part the largest magnitude of every float tensor in its flattened
 * graph.
 * @param protocol Defines how the parts are called on a sample, such as a prefill followed by decode steps.
 */
export async function observeMaxMagnitudes(
  parts: readonly FlattenedPart[],
  protocol: Protocol,
  samples: Dataset,
): Promise<Map<string, number>[]> {
  const magnitudesByPart = parts.map(() => new Map<string, number>());
  const runners = parts.map((part, index) => createObservingRunner(part, magnitudesByPart[index]));
  const graphs = runners.map(({ graph }) => graph);
  try {
    // `createCalibrationRunner` returns a function that runs the whole model on a sample, and may skip samples once it
    // has seen enough. Any sample could overflow fp16, so a new function is created for each.
    for await (const sample of samples.stream('Measuring ranges'))
      await protocol.createCalibrationRunner(toLoadedParts(graphs, runners))(sample);
  } finally {
    await closeAll(runners);
  }
  return magnitudesByPart;
}
