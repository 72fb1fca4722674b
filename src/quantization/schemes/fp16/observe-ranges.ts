/** Observes the largest magnitude of each tensor while the samples stream through the model. No call is kept in memory. */

import { openSectionedSession } from '../../../backends/runtime/sections.js';
import { closeAll, LazySession, type OpenRunner } from '../../../backends/runtime/session.js';
import type { Dataset } from '../../../data/dataset.js';
import { toLoadedParts } from '../../../evaluation/fidelity/baseline.js';
import type { Graph } from '../../../ir/graph/graph.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { asFloats, Tensor } from '../../../ir/graph/tensor.js';
import { openBodies, replaceBodies } from '../../../ir/onnx/bodies.js';
import type { Protocol } from '../../../models/protocols/protocol.js';
import { orderObserverNodesEarly } from '../../observers/run-observers.js';
import type { FlattenedPart } from '../../prepare/flatten-branches.js';
import { findLoadTimeValues } from './select-fp16-nodes.js';

/** A value with the peaks of the tensors in `names`, in that order. */
interface Observer {
  value: Value;
  names: string[];
}

/** For each value to observe, the name under which its peak is reported. */
type Observed = ReadonlyMap<string, string>;

/** Gives an If one more output for each branch, with that branch's peaks. They are zeros when the other is taken. */
function observeBranches(graph: Graph, node: Node, observed: Observed): Observer[] {
  const bodies = openBodies(graph, node);
  const observers = bodies.flatMap((body) => {
    const inner = addObservers(body, observed);
    const names = inner.flatMap((observer) => observer.names);
    if (!names.length) return [];
    // The runtime computes the latest of these first, so each tensor is freed as soon as it has been read.
    const vectors = inner.toReversed().map(({ value }) => body.op('Reshape', [value, body.ints([-1])]));
    const peaks = body.op('Concat', vectors.toReversed(), { axis: 0 }, 'peaks');
    const zeros = Tensor.from('float32', new Float32Array(names.length));
    for (const branch of bodies) {
      const output = branch === body ? peaks : branch.op('Identity', [branch.constant(zeros)]);
      branch.addOutput(Object.assign(output, { declared: { type: 'float32' } }));
    }
    return [names];
  });
  if (!observers.length) return [];
  for (const { name } of bodies.flatMap((body) => body.values())) graph.reserved.add(name);
  const outputs = observers.map((names) => ({ names, value: graph.createValue('branch_peaks') }));
  for (const { value } of outputs) node.setOutput(node.outputs.length, value);
  replaceBodies(graph, node, bodies);
  return outputs;
}

function addObservers(graph: Graph, observed: Observed): Observer[] {
  return graph.nodes().flatMap((node) => {
    const observers = node.results.flatMap((result) => {
      const name = observed.get(result.name);
      return name ? { names: [name], value: graph.op('ReduceMax', [graph.op('Abs', [result])], { keepdims: 0 }) } : [];
    });
    return node.op === 'If' ? [...observeBranches(graph, node, observed), ...observers] : observers;
  });
}

/** Runs a part with its Ifs in place, so that each call takes its own branch, and adds what it sees to `peaks`. */
function openObserving(
  { graph: flat, restoreBranches: close }: FlattenedPart,
  peaks: Map<string, number>,
): OpenRunner & { graph: Graph } {
  const copy = flat.clone();
  const statics = findLoadTimeValues(copy);
  const observed = new Map<string, string>();
  for (const value of copy.values().filter((x) => x.type === 'float32' && !statics.has(x))) {
    if (value.producer) observed.set(value.name, value.name);
    else if (value.consumers.size) {
      // A branch's input loses its name when the If is put back. This Identity stays inside the branch.
      const readers = [...value.consumers];
      const alias = copy.op('Identity', [value], {}, `${value.name}_observed`);
      for (const reader of readers) reader.replaceInput(value, alias);
      observed.set(alias.name, value.name);
    }
  }
  const graph = close(copy);
  const probed = graph.clone();
  const observers = addObservers(probed, observed).map(({ value, names }) => ({
    names,
    output: probed.addOutput(value),
  }));
  const session = new LazySession(() =>
    openSectionedSession(probed, { orderNodes: (all) => orderObserverNodesEarly(all, graph) }),
  );
  return {
    graph,
    close: () => session.close(),
    async run(feed) {
      const results = await session.run(feed);
      for (const { output, names } of observers) {
        const values = asFloats(results[output]);
        for (const [at, name] of names.entries()) peaks.set(name, Math.max(peaks.get(name) ?? 0, values[at]));
        delete results[output];
      }
      return results;
    },
  };
}

/** For each part, the peak of every float tensor of its opened graph, over all the calls that these samples make. */
export async function observeMaxMagnitudes(
  parts: readonly FlattenedPart[],
  protocol: Protocol,
  samples: Dataset,
): Promise<Map<string, number>[]> {
  const peaks = parts.map(() => new Map<string, number>());
  const runners = parts.map((part, at) => openObserving(part, peaks[at]));
  const graphs = runners.map(({ graph }) => graph);
  try {
    // An exerciser may skip samples once it has seen enough for other statistics, so each sample gets its own.
    for await (const sample of samples.stream('Measuring ranges'))
      await protocol.createCalibrationRunner(toLoadedParts(graphs, runners))(sample);
  } finally {
    await closeAll(runners);
  }
  return peaks;
}
