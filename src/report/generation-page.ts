import type { Continuation, Fidelity } from '../common/api/measures.js';
import type { ThresholdCheck, ValidateResult } from '../common/api/results.js';
import { formatBytes, formatCount, formatMs } from '../common/format.js';
import { MIN_NEUTRAL_SPEEDUP } from '../evaluation/speed/latency.js';
import type { TimedPhase } from '../models/protocols/timing.js';
import { describeAgreementLines } from './agreement.js';
import { bars } from './figures.js';
import { html, note, page, section, table } from './html.js';
import { alarms, outcome, verdict } from './pages.js';
import { createFidelityTable, describeCheck, getModelName } from './tables.js';

type Described = ValidateResult['fp32'];

/** The report on a model that generates text. */
export function renderGenerationPage(
  { fidelity, warnings, checks = [] }: { fidelity: Fidelity; warnings: string[]; checks?: ThresholdCheck[] },
  fp32: Described,
  int8: Described,
  [decode, prefill]: readonly TimedPhase[],
  continuations: readonly Continuation[],
): Uint8Array {
  const pair = (theirs: number, ours: number): Parameters<typeof bars>[1] => [
    { label: 'FP32', value: theirs, ours: false },
    { label: 'INT8', value: ours, ours: true },
  ];
  const timesOf = ({ latencies: [before, after] }: TimedPhase): Parameters<typeof bars>[1] =>
    pair(before.medianMs, before.medianMs / after.speedup);
  const [, { speedup }] = decode.latencies;
  const failed = checks.filter(({ passed }) => !passed).map((check) => `Failed: ${describeCheck(check)}.`);
  const charts = [
    bars('One decode step, on one thread', timesOf(decode), formatMs),
    bars(
      prefill.tokens ? `Prefill of ${formatCount(prefill.tokens, 'token')}` : 'Encoding one sample',
      timesOf(prefill),
      formatMs,
    ),
    bars('Size of the graphs', pair(fp32.bytes, int8.bytes), formatBytes),
  ];
  return page(`Kenosis: ${getModelName(int8)} against ${getModelName(fp32)}`, [
    verdict(outcome(speedup, int8.bytes / fp32.bytes, fidelity), speedup < MIN_NEUTRAL_SPEEDUP || failed.length > 0),
    describeAgreementLines(fidelity, '--eval').slice(1).map(note),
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
    section(
      'Fidelity',
      note("Under teacher forcing: both models read FP32's tokens."),
      table(createFidelityTable(fidelity)),
    ),
  ]);
}
