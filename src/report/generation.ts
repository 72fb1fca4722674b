import type { Continuation, Fidelity, GenerationSpeed } from '../api/measures.js';
import type { Check, ValidateResult } from '../api/results.js';
import { LEVEL } from '../measure/speed/latency.js';
import { answerLines } from './answers.js';
import { bars } from './figures.js';
import { count, ms, size } from './format.js';
import { html, note, page, section, table } from './html.js';
import { alarms, outcome, verdict } from './pages.js';
import { describeCheck, fidelityTable, nameOf } from './tables.js';

type Described = ValidateResult['fp32'];

/** The report on a model that generates text. */
export function generationPage(
  { fidelity, warnings, checks = [] }: { fidelity: Fidelity; warnings: string[]; checks?: Check[] },
  fp32: Described,
  int8: Described,
  [before, after]: readonly GenerationSpeed[],
  continuations: readonly Continuation[],
): Uint8Array {
  const pair = (theirs: number, ours: number): Parameters<typeof bars>[1] => [
    { label: 'FP32', value: theirs, ours: false },
    { label: 'INT8', value: ours, ours: true },
  ];
  const timesOf = (call: 'token' | 'prompt'): Parameters<typeof bars>[1] =>
    pair(before[call].medianMs, before[call].medianMs / after[call].speedup);
  const failed = checks.filter(({ passed }) => !passed).map((check) => `Failed: ${describeCheck(check)}.`);
  const charts = [
    bars('One token, on one thread', timesOf('token'), ms),
    bars(
      after.promptTokens ? `A prompt of ${count(after.promptTokens, 'token')}` : 'Encoding one window of sound',
      timesOf('prompt'),
      ms,
    ),
    bars('Size of the graphs', pair(fp32.bytes, int8.bytes), size),
  ];
  return page(`Kenosis: ${nameOf(int8)} against ${nameOf(fp32)}`, [
    verdict(
      outcome(after.token.speedup, int8.bytes / fp32.bytes, fidelity),
      after.token.speedup < LEVEL || failed.length > 0,
    ),
    answerLines(fidelity, '--eval').slice(1).map(note),
    alarms([...failed, ...warnings]),
    section('Latency and size', html`<div class="columns">${charts}</div>`),
    section(
      'What each model writes',
      note('Each takes its own top token every time, so one changed token can change all that follow.'),
      table([
        ['Prompt', 'FP32', 'INT8'],
        ...continuations.map((shown) =>
          [shown.prompt, shown.fp32, shown.int8].map((text) => text.replaceAll('\n', '↵')),
        ),
      ]),
    ),
    section('Fidelity', note("Both models are led along FP32's tokens."), table(fidelityTable(fidelity))),
  ]);
}
