import { pickEvenly } from '../data/files/folder.js';
import type { Workload } from '../formats/four-bit-blocks.js';
import type { Call } from '../protocols/generate/calls.js';
import { feedFor } from '../protocols/generate/calls.js';
import type { Decode, Graphs } from '../protocols/generate/generate.js';
import {
  compareGenerators,
  generatorOf,
  lengthAfter,
  withGenerators,
  withGraphs,
} from '../protocols/generate/generate.js';
import type { Conventions, Prompt } from '../protocols/generate/generator.js';
import type { WholeCall } from '../protocols/generate/survey-parts.js';
import { surveyParts } from '../protocols/generate/survey-parts.js';
import type { Feed } from '../runtime/session.js';
import type { Job } from '../support/job.js';

/** Rounding with the errors in view wants several rows for each input of a layer. */
const WANTED_ROWS = 4096;
/** An encoder's decoder gets its rows only from what it writes. */
const WRITTEN = 32;
const SURVEYED = 8;
const SURVEYED_TOKENS = 96;

export interface Generating {
  prompts: readonly Prompt[];
  judges: readonly Prompt[];
  conventions: Conventions;
  decode: Decode;
  job: Job;
}

/** A model that generates text, as the choice of bits uses it. */
export function generatingWorkload(fp32: Graphs, { prompts, judges, conventions, decode, job }: Generating): Workload {
  const encoder = fp32.find(({ role }) => role === 'encoder')?.graph;

  const calls: WholeCall[] = [];
  const sourceOf = async (prompt: Prompt, call: Call): Promise<Feed | undefined> =>
    encoder &&
    ((await prompt.sound?.features()) ?? feedFor(encoder, { ...call, tokens: prompt.tokens, encoded: undefined }));
  return {
    async exercise(runners) {
      const generator = generatorOf(fp32, runners, conventions);
      const surveyed = pickEvenly(prompts, SURVEYED).picked;
      let rows = 0;
      for await (const prompt of job.through('Calibrating', prompts)) {
        // A decoder by itself reads whole passages at once, which takes little time.
        if (encoder && rows >= WANTED_ROWS && !surveyed.includes(prompt)) continue;
        const first = await generator.begin(prompt);
        // The second token is the first that runs on the cache.
        const { tokens } = await generator.write(prompt, first, encoder ? lengthAfter(prompt, WRITTEN) : 2);
        const call = { ...first, tokens: [...first.tokens, ...tokens.slice(0, -1)] };
        rows += call.tokens.length;
        if (surveyed.includes(prompt))
          calls.push({
            call: { ...call, tokens: call.tokens.slice(0, SURVEYED_TOKENS) },
            source: await sourceOf(prompt, call),
          });
      }
    },
    survey: (withEncoder) =>
      surveyParts(
        fp32.filter(({ role }) => withEncoder || role !== 'encoder'),
        calls,
        job,
      ),
    judge: (graphs) =>
      withGenerators([fp32, withGraphs(fp32, graphs)], conventions, (pair) =>
        compareGenerators(pair, fp32, judges, decode, job),
      ),
  };
}
