import type { GenerationSpeed } from '../../api/measures.js';
import type { QuantizeResult } from '../../api/results.js';
import { LEVEL, realTimeOf } from '../../measure/speed/latency.js';
import { TIMED_TOKENS, timeGenerators } from '../../protocols/generate/generate.js';
import type { Generator, Prompt } from '../../protocols/generate/generator.js';
import type { Job } from '../../support/job.js';

/** A usual rate of speech. */
const TOKENS_A_SECOND = 3.5;

interface Times {
  fp32Ms: number;
  int8Ms: number;
  speedup: number;
}

export interface TimedUse extends Pick<QuantizeResult, 'speed' | 'realTime'> {
  prompt: Times & { tokens: number };
  speeds: GenerationSpeed[];
}

/** The recording of median length, or a text as long as the longest. */
function timedPrompt(prompts: readonly Prompt[]): Prompt {
  const secondsOf = ({ sound }: Prompt): number => sound?.seconds ?? 0;
  if (prompts[0].sound) return prompts.toSorted((a, b) => secondsOf(a) - secondsOf(b))[prompts.length >> 1];
  const longest = Math.max(...prompts.map(({ tokens }) => tokens.length));
  return { name: 'timed', tokens: prompts.flatMap(({ tokens }) => tokens).slice(0, Math.min(TIMED_TOKENS, longest)) };
}

/** The speed of one token, or for a recognizer that of a whole recording. */
export async function timeUse(pair: readonly Generator[], prompts: readonly Prompt[], job: Job): Promise<TimedUse> {
  const prompt = timedPrompt(prompts);
  const speeds = await timeGenerators(pair, prompt, job);
  const [before, after] = speeds;
  const timesOf = (prompted: number, tokens: number): Times => {
    const [reading, writing] = [prompted * before.prompt.medianMs, tokens * before.token.medianMs];
    const int8Ms = reading / after.prompt.speedup + writing / after.token.speedup;
    return { fp32Ms: reading + writing, int8Ms, speedup: (reading + writing) / int8Ms };
  };
  const { sound } = prompt;
  const times = sound ? timesOf(1, TOKENS_A_SECOND * sound.seconds) : timesOf(0, 1);
  const cause = sound
    ? 'its encoder gains nothing from integers on this CPU'
    : 'its weights fit the cache in FP32 too, so blocks save no time';
  return {
    speeds,
    speed: {
      ...times,
      noisy: after[sound ? 'prompt' : 'token'].noisy,
      slowerBecause: times.speedup < LEVEL ? cause : null,
    },
    prompt: { tokens: after.promptTokens, ...timesOf(1, 0) },
    realTime: realTimeOf(sound?.seconds, times),
  };
}
