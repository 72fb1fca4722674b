import type { Dataset } from '../../data/dataset.js';
import type { Graph } from '../../graph/graph.js';
import { withSections } from '../../runtime/sections.js';
import type { Feed, Session } from '../../runtime/session.js';
import { required } from '../../support/errors.js';
import { valueCount } from './examples.js';
import { type Original, Tally } from './tally.js';

/** Scores a model against FP32. */
export type Judge = (candidate: Graph, stage: string) => Promise<Tally>;

/** FP32's outputs are kept up to this many values. Beyond it, FP32 runs again beside each candidate. */
const KEPT_VALUES = 2 ** 25;

export function makeJudge(original: Original, data: Dataset): Judge {
  const kept: Feed[] = [];
  let room = KEPT_VALUES;
  let complete = false;
  const score = async (candidate: Pick<Session, 'run'>, stage: string, fp32?: Pick<Session, 'run'>): Promise<Tally> => {
    const tally = new Tally(original);
    let index = 0;
    for await (const sample of data.stream(stage)) {
      const want = kept[index] ?? (await required(fp32, 'session').run(sample.feed));
      if (index++ === kept.length) {
        room -= valueCount(want);
        if (room >= 0) kept.push(want);
      }
      tally.add(sample, want, await candidate.run(sample.feed));
    }
    complete = room >= 0;
    return tally;
  };
  return (candidate, stage) =>
    withSections(candidate, (session) =>
      complete ? score(session, stage) : withSections(original.graph, (fp32) => score(session, stage, fp32)),
    );
}
