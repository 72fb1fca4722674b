/**
 * Runs a model on samples in order to observe it, and records the inputs that each of its graphs, or *parts*, receives.
 * With those inputs a part can later be run by itself. A *feed* is the input tensors of one call, and the *protocol*
 * knows in which order to call the parts.
 */

import { type NamedTensors, type Runner, withSessions } from '../../backends/runtime/session.js';
import type { Dataset } from '../../data/dataset.js';
import { type LoadedPart, toLoadedParts } from '../../evaluation/fidelity/baseline.js';
import { countValues } from '../../evaluation/fidelity/example-outputs.js';
import type { Graph } from '../../ir/graph/graph.js';
import { TRACING } from './defaults.js';
import type { Protocol } from './protocol.js';

/** A list of feeds in memory, which tracks its size. The caller checks `hasRoom` before adding one. */
export class FeedRecorder {
  readonly feeds: NamedTensors[] = [];
  #elementCount = 0;

  /** Whether the feeds are still under the size limit, which counts the elements of all their tensors. */
  get hasRoom(): boolean {
    return this.#elementCount < TRACING.maxRecordedElements;
  }

  add(feed: NamedTensors): void {
    this.feeds.push(feed);
    this.#elementCount += countValues(feed);
  }
}

/**
 * Calls a model on every sample and discards the outputs. Statistics are collected as a side effect, by the `runner`
 * that executes each part.
 */
export async function runCalibrationPass(
  protocol: Protocol,
  parts: readonly LoadedPart[],
  data: Dataset,
): Promise<void> {
  const runSample = protocol.createCalibrationRunner(parts);
  for await (const sample of data.stream('Calibrating')) await runSample(sample);
}

const isPowerOfTwo = (count: number): boolean => (count & (count - 1)) === 0;

/**
 * Returns, for each part, the inputs that it receives on these samples. Where one sample calls a part many times, as in
 * decoding, only its calls 1, 2, 4, 8 and so on are recorded.
 *
 * @param graphsOfInterest The model stops being called once each of these graphs has reached the size limit for its
 * recorded inputs.
 */
export async function tracePartInputs(
  protocol: Protocol,
  graphs: readonly Graph[],
  data: Dataset,
  graphsOfInterest = graphs,
): Promise<NamedTensors[][]> {
  const recorders = graphs.map(() => new FeedRecorder());
  const callsInSample = graphs.map(() => 0);
  await withSessions(graphs, { optimization: 'disabled' }, async (sessions) => {
    const runners = sessions.map(
      (session, index): Runner => ({
        run(feed) {
          callsInSample[index]++;
          if (isPowerOfTwo(callsInSample[index]) && recorders[index].hasRoom) recorders[index].add(feed);
          return session.run(feed);
        },
      }),
    );
    const runSample = protocol.createCalibrationRunner(toLoadedParts(graphs, runners));
    for await (const sample of data.stream('Tracing the calls')) {
      callsInSample.fill(0);
      if (graphsOfInterest.some((graph) => recorders[graphs.indexOf(graph)].hasRoom)) await runSample(sample);
    }
  });
  return recorders.map(({ feeds }) => feeds);
}
