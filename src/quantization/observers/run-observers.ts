/**
 * Defines observers, and runs a model on calibration data with observers attached.
 *
 * An observer adds nodes and outputs to a copy of the graph, so that ONNX Runtime reduces each activation tensor
 * itself, and only small results come back to JavaScript.
 */

import { openSectionedSession } from '../../backends/runtime/sections.js';
import {
  closeAll,
  LazySession,
  type NamedTensors,
  type OpenRunner,
  openSession,
} from '../../backends/runtime/session.js';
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

/** A runner of one graph, whose observers see every run. Its session opens at the first run. */
interface ObservingRunner<T> extends OpenRunner {
  observers: T;
  /** Whether the observers added any outputs. If not, a run collects nothing. */
  hasObserverOutputs: boolean;
  /** Runs the graph, and returns its results without the outputs that the observers added. */
  run(feed: NamedTensors, datasetIndex?: number, sampleNames?: readonly string[]): Promise<NamedTensors>;
}

/** The way in which `withObservers` runs each graph. */
interface ObserverSessionOptions {
  /** Whether to drop the model's own outputs, and with them the nodes that no observer depends on. */
  dropModelOutputs?: boolean;
  /**
   * Whether to run the graph in one session. By default it runs as consecutive sections with the observers' nodes
   * ordered early, which loads faster and takes less memory if the observers reduce many tensors.
   */
  singleSession?: boolean;
}

/**
 * Attaches observers to a copy of each graph of a model, and passes one runner for each graph to `runModel`, which may
 * call them in any order. Returns the observers of each graph, with their statistics.
 *
 * @param createObservers Creates the observers on the copy of a graph that will run.
 */
export async function withObservers<T extends Observer[]>(
  sources: readonly Graph[],
  createObservers: (graph: Graph, graphIndex: number) => [...T],
  runModel: (runners: ObservingRunner<T>[]) => Promise<void>,
  { dropModelOutputs, singleSession }: ObserverSessionOptions = {},
): Promise<T[]> {
  const runners = sources.map((source, graphIndex): ObservingRunner<T> => {
    const graph = source.clone();
    const observers = createObservers(graph, graphIndex);
    const addedOutputs = graph.outputs.slice(source.outputs.length).map(({ name }) => name);
    const session = new LazySession(() => {
      const graphToRun = dropModelOutputs ? graph.extractOutputs(addedOutputs) : graph;
      const orderNodes = (observed: Graph): Node[] => orderObserverNodesEarly(observed, source);
      return singleSession ? openSession(graphToRun) : openSectionedSession(graphToRun, { orderNodes });
    });
    let runIndex = 0;
    return {
      observers,
      hasObserverOutputs: addedOutputs.length > 0,
      close: () => session.close(),
      async run(feed, datasetIndex = 0, sampleNames = []) {
        const observerFeeds = observers.map((observer) => observer.createFeed?.(runIndex));
        runIndex++;
        const results = await session.run(Object.assign({}, feed, ...observerFeeds));
        for (const observer of observers) await observer.observe(results, datasetIndex, sampleNames);
        for (const name of addedOutputs) delete results[name];
        return results;
      },
    };
  });
  try {
    await runModel(runners);
  } finally {
    await closeAll(runners);
  }
  for (const observer of runners.flatMap(({ observers }) => observers)) await observer.finish?.();
  return runners.map(({ observers }) => observers);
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
  const runAllSamples = async ([runner]: ObservingRunner<T>[]): Promise<void> => {
    if (!runner.hasObserverOutputs) return;
    await datasets[0].announceStage(stage);
    const sizes = datasets.map(({ names }) => names.length);
    for (const [datasetIndex, dataset] of datasets.entries()) {
      const progress = { progressOffset: sum(sizes.slice(0, datasetIndex)), total: sum(sizes) };
      for await (const { feed, names } of dataset.stream(stage, progress)) await runner.run(feed, datasetIndex, names);
    }
  };
  const [observers] = await withObservers<T>([source], createObservers, runAllSamples, { dropModelOutputs: true });
  return observers;
}
