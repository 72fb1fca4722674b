/**
 * Measures the largest absolute value of every activation, so that the fp16 conversion can avoid overflow and
 * underflow.
 *
 * Each *part* (one ONNX graph of the model) gets a min/max observer, also inside its If branches. The samples are
 * streamed through the whole model, so no inputs are kept in memory. A part arrives *flattened*, with its If branches
 * inlined, and `restoreBranches` puts them back.
 */

import type { Runner } from '../../../backends/runtime/session.js';
import { required } from '../../../common/errors.js';
import type { Dataset } from '../../../data/dataset.js';
import { toLoadedParts } from '../../../evaluation/fidelity/baseline.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Protocol } from '../../../models/protocols/protocol.js';
import { StreamingMinMaxObserver } from '../../observers/min-max.js';
import { type Observer, withObservers } from '../../observers/run-observers.js';
import type { FlattenedPart } from '../../prepare/flatten-branches.js';
import { findLoadTimeValues } from './select-fp16-nodes.js';

/** A map from the name of each value to observe to the name under which its magnitude is reported. */
type ReportedNames = ReadonlyMap<string, string>;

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

/** Creates an observer that updates `maxMagnitudes` on every run. An infinity or a NaN stays, since fp16 must avoid it. */
function createMagnitudeObserver(
  graph: Graph,
  reportedNames: ReportedNames,
  maxMagnitudes: Map<string, number>,
): Observer {
  const names = [...reportedNames.keys()];
  const perTensorAxes = new Map(names.filter((name) => graph.find(name)?.producer).map((name) => [name, undefined]));
  const record = (name: string, min: Float32Array, max: Float32Array): void => {
    const reportedName = required(reportedNames.get(name), name);
    maxMagnitudes.set(reportedName, Math.max(maxMagnitudes.get(reportedName) ?? 0, -min[0], max[0]));
  };
  return new StreamingMinMaxObserver(graph, perTensorAxes, record, new Set(names));
}

/**
 * Runs the model on all samples, and returns for each part the largest magnitude of every float tensor in its flattened
 * graph. A tensor in a branch that never ran has no entry.
 * @param protocol Defines how the parts are called on a sample, such as a prefill followed by decode steps.
 */
export async function observeMaxMagnitudes(
  parts: readonly FlattenedPart[],
  protocol: Protocol,
  samples: Dataset,
): Promise<Map<string, number>[]> {
  const magnitudesByPart = parts.map(() => new Map<string, number>());
  const flatGraphs = parts.map(({ graph }) => graph.clone());
  const reportedNamesByPart = flatGraphs.map(selectObservedValues);
  // With the If nodes restored, each run observes only the branch that it takes.
  const graphs = parts.map((part, index) => part.restoreBranches(flatGraphs[index]));
  const runModel = async (runners: readonly Runner[]): Promise<void> => {
    // `createCalibrationRunner` returns a function that runs the whole model on a sample, and may skip samples once it
    // has seen enough. Any sample could overflow fp16, so a new function is created for each.
    for await (const sample of samples.stream('Measuring ranges'))
      await protocol.createCalibrationRunner(toLoadedParts(graphs, runners))(sample);
  };
  await withObservers(
    graphs,
    (graph, index) => [createMagnitudeObserver(graph, reportedNamesByPart[index], magnitudesByPart[index])],
    runModel,
  );
  return magnitudesByPart;
}
