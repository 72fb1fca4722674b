import type { Feed } from '../../../backends/runtime/session.js';
import type { MetricSink } from '../../../evaluation/fidelity/baseline.js';
import { MetricAccumulator } from '../../../evaluation/fidelity/metric-accumulator.js';
import { createSchemaFromHeads } from '../../../evaluation/output-schema/output-schema.js';

/** In standard errors. */
const CLEARLY = 3;

/** Beside the logits, FP32's outputs hold its tokens, for teacher forcing. No other model's do, so they are not compared. */
export const PREFILL_TOKENS_KEY = '<opening>';
export const GENERATED_TOKENS_KEY = '<written>';
export const TRANSCRIPT_KEY = 'transcript';

/** Two models' next tokens, under teacher forcing. */
export function createNextTokenMetrics(output: string): MetricSink {
  const use = createSchemaFromHeads({
    kind: 'tokens',
    layout: { output },
    fields: [{ output, role: 'next-token logits' }],
  });
  const [all, decoded] = [new MetricAccumulator(() => use), new MetricAccumulator(() => use)];
  const lastRows = ({ [output]: { dims, data } }: Feed, rows: number): Feed => ({
    [output]: { type: 'float32', dims: dims.with(1, rows), data: data.subarray((dims[1] - rows) * dims[2]) },
  });
  return {
    add(sample, want, got) {
      all.add(sample, want, got);
      const steps = want[GENERATED_TOKENS_KEY].data.length - 1;
      if (steps) decoded.add(sample, lastRows(want, steps), lastRows(got, steps));
    },
    // The prefill has most of the positions, and would hide a fault in the decode steps. So those count alone where they are clearly worse.
    result() {
      const [usual, own] = [all, decoded].map((tally) => (tally.agreementSummary().agreement ?? 100) / 100);
      const standardError = Math.sqrt((usual * (1 - usual)) / decoded.agreementSummary().count);
      return own < usual - CLEARLY * standardError ? decoded : all;
    },
  };
}

/** The words that each model writes by itself. */
export function createTranscriptMetrics(output: string): MetricSink {
  const fields = [TRANSCRIPT_KEY, output].map((name) => ({ output: name, role: 'transcript' }));
  const tally = new MetricAccumulator(() =>
    createSchemaFromHeads({ kind: 'words', layout: { output: TRANSCRIPT_KEY }, fields }),
  );
  return { add: (...pair) => tally.add(...pair), result: () => tally };
}
