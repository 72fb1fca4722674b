import type { OneRange } from '../blocks/forms.js';
import { formsOf } from '../blocks/forms.js';
import { observe } from '../blocks/rows.js';
import { matricesIn } from '../blocks/uses.js';
import { inBlocks } from '../blocks/write-blocks.js';
import type { Graph } from '../graph/graph.js';
import type { Tally } from '../measure/fidelity/tally.js';
import type { Graphs } from '../protocols/generate/generate.js';
import { generatorOf, lengthAfter, TokenTally, withGenerators, withGraphs } from '../protocols/generate/generate.js';
import type { Conventions, Course, Generator, Prompt } from '../protocols/generate/generator.js';
import type { Runner } from '../runtime/session.js';
import type { Job } from '../support/job.js';
import type { Target } from '../targets/targets.js';

/** From the fastest to the most faithful. */
const BLOCK_SIZES = [128, 64, 32];
/** In nats. Up to about this divergence, 97 in 100 top tokens stay the same. */
const FAITHFUL = 0.002;
/** Halving the blocks leaves at least this share of the divergence. */
const LEFT_BY_HALVING = 0.5;
/** FP32's logits on the prompts that judge a block size are kept, up to this many values. */
const KEPT_LOGITS = 2 ** 24;

/** What an encoder of sound gives is long and normalized, so one range suits it. */
const BEHIND_SOUND: OneRange = { leastRows: 256, mostNoise: Infinity };

export interface Choosing {
  prompts: readonly Prompt[];
  conventions: Conventions;
  target: Target;
  /** A budget of the user's. Without one, the divergence decides. */
  suffices(tally: Tally): boolean;
  /** A size of the user's. The smallest blocks that fit are then taken. */
  fits?(graphs: readonly Graph[]): boolean;
  /** An encoder that is quantized already. */
  encoder?: Graph;
  job: Job;
}

/** Runs FP32 as it is used, so that each part sees its own real inputs. */
async function coursesOf(generator: Generator, { prompts, job }: Choosing): Promise<Course[]> {
  const courses: Course[] = [];
  let room = KEPT_LOGITS;
  for await (const prompt of job.through('Calibrating', prompts)) {
    const course = await generator.continue(prompt, lengthAfter(prompt));
    if (room > 0) courses.push(course);
    room -= course.logits.data.length;
  }
  return courses;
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

/** The model in the largest blocks of eight bits that keep its answers, or else in the smallest. Nothing, if none fits. */
export async function chooseBlocks(fp32: Graphs, choosing: Choosing): Promise<Graph[] | undefined> {
  const { conventions, suffices, fits, encoder, job } = choosing;
  job.enter('calibrate');
  const graphs = fp32.map(({ graph }) => graph);
  const matrices = matricesIn(graphs.slice(encoder ? 1 : 0));
  let courses: Course[] = [];
  const exercise = async (runners: readonly Runner[]): Promise<void> => {
    courses = await coursesOf(generatorOf(fp32, runners, conventions), choosing);
  };
  const seen = await observe(graphs, { matrices, withMoments: false, exercise });

  job.enter('refine');
  for (let sizes = fits ? BLOCK_SIZES.toReversed() : BLOCK_SIZES; sizes.length; ) {
    const [block, ...later] = sizes;
    const forms = await formsOf(matrices, { bits: 8, block, oneRange: encoder && BEHIND_SOUND }, seen, job);
    const built = graphs.map(
      (graph, at) => (!at && encoder) || inBlocks(graph, (matrix) => forms.get(matrix), choosing.target),
    );
    if (fits ? fits(built) : !later.length) return built;
    sizes = later;
    if (fits) continue;
    const tally = await judged(withGraphs(fp32, built), courses, choosing);
    const { divergence = 0 } = tally.answers();
    job.log(`Blocks of ${block} diverge by ${(1000 * divergence).toFixed(2)} thousandths of a nat`);
    if (divergence <= FAITHFUL && suffices(tally)) return built;
    if (divergence * LEFT_BY_HALVING > FAITHFUL) sizes = later.slice(-1);
  }
  return undefined;
}
