import { RowProbe } from '../blocks/rows.js';
import { inBlocks } from '../blocks/write-blocks.js';
import type { Graph } from '../graph/graph.js';
import type { Tally } from '../measure/fidelity/tally.js';
import { type Feed, withSessions } from '../runtime/session.js';
import type { Job } from '../support/job.js';
import type { Conventions, Course, Prompt } from './generator.js';
import { Generator } from './generator.js';
import { type Graphs, lengthAfter, TokenTally, withGenerators } from './judge.js';

/** From the fastest to the most faithful. */
const BLOCK_SIZES = [128, 64, 32];
/** In nats. Up to about this divergence, 97 in 100 top tokens stay the same. */
const FAITHFUL = 0.002;
/** Halving the blocks leaves at least this share of the divergence. */
const LEFT_BY_HALVING = 0.5;
/** FP32's logits on the prompts that judge a block size are kept, up to this many values. */
const KEPT_LOGITS = 2 ** 24;

export interface Choosing {
  prompts: readonly Prompt[];
  conventions: Conventions;
  /** A budget of the user's. Without one, the divergence decides. */
  suffices?(tally: Tally): boolean;
  /** An encoder that is quantized already. */
  encoder?: Graph;
  job: Job;
}

/** Runs FP32 as it is used, so that each part sees its own real inputs. */
async function calibrate(
  fp32: Graphs,
  { prompts, conventions, encoder, job }: Choosing,
): Promise<{ probes: RowProbe[]; courses: Course[] }> {
  const probes = fp32.map(({ role, graph }) => new RowProbe(graph, !encoder || role !== 'encoder'));
  const courses: Course[] = [];
  const graphs = probes.map(({ graph }) => graph);
  await withSessions(graphs, {}, async (sessions) => {
    const parts = fp32.map((part, at) => {
      const run = async (feed: Feed): Promise<Feed> => {
        const results = await sessions[at].run(feed);
        probes[at].collect(results);
        return results;
      };
      return { ...part, runner: { run } };
    });
    const generator = new Generator(parts, conventions);
    let room = KEPT_LOGITS;
    for (const [done, prompt] of prompts.entries()) {
      await job.step('Calibrating', done, prompts.length);
      const course = await generator.continue(prompt, lengthAfter(prompt));
      if (room > 0) courses.push(course);
      room -= course.logits.data.length;
    }
  });
  return { probes, courses };
}

async function judged(model: Graphs, courses: readonly Course[], { conventions, job }: Choosing): Promise<Tally> {
  const tokens = new TokenTally(model);
  await withGenerators([model], conventions, async ([generator]) => {
    for (const [done, course] of courses.entries()) {
      await job.step('Checking the choice', done, courses.length);
      await tokens.add(String(done), course, generator);
    }
  });
  return tokens.tally;
}

/** The model in the largest blocks that keep its answers, or else in the smallest. */
export async function chooseBlocks(fp32: Graphs, choosing: Choosing): Promise<{ model: Graphs; blockSize: number }> {
  const { suffices, encoder, job } = choosing;
  job.enter('calibrate');
  const { probes, courses } = await calibrate(fp32, choosing);

  job.enter('refine');
  let sizes = BLOCK_SIZES;
  for (;;) {
    const [blockSize, ...smaller] = sizes;
    const model: Graphs[number][] = [];
    for (const [at, { role, graph }] of fp32.entries())
      model.push({
        role,
        graph:
          (role === 'encoder' && encoder) ||
          (await inBlocks(graph, (matrix) => probes[at].rowsOf(matrix), blockSize, job)),
      });
    if (!smaller.length) return { model, blockSize };

    const tally = await judged(model, courses, choosing);
    const { divergence = 0 } = tally.answers();
    job.log(`Blocks of ${blockSize} diverge by ${(1000 * divergence).toFixed(2)} thousandths of a nat`);
    if (divergence <= FAITHFUL && (suffices?.(tally) ?? true)) return { model, blockSize };
    sizes = divergence * LEFT_BY_HALVING > FAITHFUL ? smaller.slice(-1) : smaller;
  }
}
