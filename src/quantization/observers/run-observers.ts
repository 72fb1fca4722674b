/**
 * Defines observers, and runs a graph on calibration data with observers attached.
 *
 * An observer adds nodes and outputs to a copy of the graph, so that ONNX Runtime reduces each activation tensor
 * itself, and only small results come back to JavaScript.
 */

import { withSectionedSession } from '../../backends/runtime/sections.js';
import type { NamedTensors, Runner } from '../../backends/runtime/session.js';
import { sum } from '../../common/math.js';
import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node } from '../../ir/graph/node.js';

/** A collector of one kind of activation statistics. Its constructor adds the graph outputs that it reads. */
export interface Observer {
  /** Returns the values of any graph inputs that the observer added. `runIndex` counts the graph's runs across all the datasets. */
  createFeed?(runIndex: number): NamedTensors;
  /** Accumulates the graph's outputs from one run. `sampleNames` names the samples in that run's batch. */
  observe(results: NamedTensors, datasetIndex: number, sampleNames: readonly string[]): void | Promise<void>;
  /** Completes the statistics after the last run. */
  finish?(): Promise<void>;
}

/**
 * Returns the nodes of `graph` in an order that runs each added node as soon as its inputs exist. Activation tensors
 * can then be freed early. The original nodes, which are those also in `originalGraph`, keep their order.
 */
export function orderObserverNodesEarly(graph: Graph, originalGraph: Graph): Node[] {
  const ranks = new Map<Node | undefined, number>();
  const nodes = graph.nodes();
  for (const [position, node] of nodes.entries()) {
    const isOriginal = node.results.some(({ name }) => originalGraph.find(name));
    // An added node takes the rank of its latest producer. The sort is stable, so it ends up just after that producer.
    const rank = isOriginal
      ? position
      : node.operands.reduce((latest, { producer }) => Math.max(latest, ranks.get(producer) ?? -1), -1);
    ranks.set(node, rank);
  }
  return nodes.sort((a, b) => (ranks.get(a) ?? 0) - (ranks.get(b) ?? 0));
}

/**
 * Runs a graph once on every sample of the datasets, and returns the observers with their statistics. Nothing runs if
 * the observers add no outputs.
 *
 * @param createObservers Creates the observers on the copy of the graph that will run.
 * @param stage The progress label.
 */
export async function runObservers<T extends Observer[]>(
  source: Graph,
  datasets: readonly Dataset[],
  createObservers: (graph: Graph) => [...T],
  stage: string,
): Promise<T> {
  const graph = source.clone();
  const originalOutputCount = graph.outputs.length;
  const observers = createObservers(graph);
  const addedOutputs = graph.outputs.slice(originalOutputCount).map(({ name }) => name);
  if (!addedOutputs.length) return observers;

  await datasets[0].announceStage(stage);
  const observeAllSamples = async (session: Runner): Promise<void> => {
    let runIndex = 0;
    const sizes = datasets.map(({ names }) => names.length);
    for (const [datasetIndex, dataset] of datasets.entries()) {
      const progress = { progressOffset: sum(sizes.slice(0, datasetIndex)), total: sum(sizes) };
      for await (const { feed, names } of dataset.stream(stage, progress)) {
        const observerFeeds = observers.map((observer) => observer.createFeed?.(runIndex));
        const results = await session.run(Object.assign({}, feed, ...observerFeeds));
        for (const observer of observers) await observer.observe(results, datasetIndex, names);
        runIndex++;
      }
    }
  };
  // The graph runs as consecutive sections, each in its own session. The last argument orders the nodes before they are cut.
  await withSectionedSession(graph.extractOutputs(addedOutputs), observeAllSamples, (observed) =>
    orderObserverNodesEarly(observed, source),
  );
  for (const observer of observers) await observer.finish?.();
  return observers;
}
