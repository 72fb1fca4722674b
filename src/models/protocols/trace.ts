import { type Feed, type Runner, withSessions } from '../../backends/runtime/session.js';
import type { Dataset } from '../../data/dataset.js';
import { type LoadedPart, toLoadedParts } from '../../evaluation/fidelity/baseline.js';
import { countValues } from '../../evaluation/fidelity/examples.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Protocol } from './protocol.js';

/** A KV cache makes each call large, so a recording ends at this many values. */
const MOST_VALUES = 2 ** 26;

/** The inputs of some calls, kept in memory. */
export class FeedRecorder {
  readonly feeds: Feed[] = [];
  #values = 0;

  get hasRoom(): boolean {
    return this.#values < MOST_VALUES;
  }

  add(feed: Feed): void {
    this.feeds.push(feed);
    this.#values += countValues(feed);
  }
}

/** Calls a model's parts on each sample, for the sake of what their runners see. */
export async function runCalibrationPass(
  protocol: Protocol,
  parts: readonly LoadedPart[],
  data: Dataset,
): Promise<void> {
  const call = protocol.createCalibrationRunner(parts);
  for await (const sample of data.stream('Calibrating')) await call(sample);
}

const isPowerOfTwo = (count: number): boolean => (count & (count - 1)) === 0;

/**
 * The calls that each part gets on these samples, until the `wanted` parts have enough. Of the many that one sample may
 * make, the later ones are thinned out.
 */
export async function tracePartInputs(
  protocol: Protocol,
  graphs: readonly Graph[],
  data: Dataset,
  wanted = graphs,
): Promise<Feed[][]> {
  const recordings = graphs.map(() => new FeedRecorder());
  const counts = graphs.map(() => 0);
  await withSessions(graphs, { optimization: 'disabled' }, async (sessions) => {
    const runners = sessions.map(
      (session, at): Runner => ({
        run(feed) {
          if (isPowerOfTwo(++counts[at]) && recordings[at].hasRoom) recordings[at].add(feed);
          return session.run(feed);
        },
      }),
    );
    const call = protocol.createCalibrationRunner(toLoadedParts(graphs, runners));
    for await (const sample of data.stream('Tracing the calls')) {
      counts.fill(0);
      if (wanted.some((graph) => recordings[graphs.indexOf(graph)].hasRoom)) await call(sample);
    }
  });
  return recordings.map(({ feeds }) => feeds);
}
