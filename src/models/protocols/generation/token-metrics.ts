/**
 * The metrics that compare a quantized text generator with FP32: next-token agreement, or the words of a transcript. A
 * *schema* tells the metric accumulator which outputs to compare, and by which task's metric: 'tokens' is agreement on
 * the next token, and 'words' is 1 − the word error rate. A schema's *head* is one set of predictions: its `layout`
 * names the output that they are decoded from, and its `outputSlices` label the outputs that it accounts for.
 */

import type { NamedTensors } from '../../../backends/runtime/session.js';
import type { MetricSink } from '../../../evaluation/fidelity/baseline.js';
import { MetricAccumulator } from '../../../evaluation/fidelity/metric-accumulator.js';
import { createSchemaFromHeads } from '../../../evaluation/output-schema/output-schema.js';
import { GENERATOR_EVALUATION } from './defaults.js';

/**
 * The keys of two tensors that are added to the FP32 model's outputs for teacher forcing: the tokens of its prefill,
 * and the tokens that it generated. The quantized model's outputs lack these keys, so the tensors are not compared.
 */
export const PREFILL_TOKENS_KEY = '<prefill tokens>';
export const GENERATED_TOKENS_KEY = '<generated tokens>';

/** The name of the extra output that holds a transcript, with one id for each word. */
export const TRANSCRIPT_KEY = 'transcript';

/** Returns the fraction of predictions that agree with FP32's, or 1 if there were none. */
function getAgreementFraction(metrics: MetricAccumulator): number {
  return (metrics.agreementSummary().agreement ?? 100) / 100;
}

/** Creates the comparison of two models' next-token predictions under teacher forcing. */
export function createNextTokenMetrics(logitsName: string): MetricSink {
  const schema = createSchemaFromHeads({
    kind: 'tokens',
    layout: { output: logitsName },
    outputSlices: [{ output: logitsName, role: 'next-token logits' }],
  });
  const allPositions = new MetricAccumulator(() => schema);
  const decodeSteps = new MetricAccumulator(() => schema);
  const takeLastPositions = (outputs: NamedTensors, count: number): NamedTensors => {
    const { dims, data } = outputs[logitsName];
    const [, positions, vocabularySize] = dims;
    const lastLogits = data.subarray((positions - count) * vocabularySize);
    return { [logitsName]: { type: 'float32', dims: dims.with(1, count), data: lastLogits } };
  };
  return {
    // `reference` holds FP32's outputs, and `candidate` the quantized model's.
    add(sample, reference, candidate) {
      allPositions.add(sample, reference, candidate);
      // The prefill predicts the first token, and each later token takes a decode step.
      const stepCount = reference[GENERATED_TOKENS_KEY].data.length - 1;
      if (stepCount)
        decodeSteps.add(sample, takeLastPositions(reference, stepCount), takeLastPositions(candidate, stepCount));
    },
    // Most positions belong to the prefill, and would hide a fault in the decode steps. So where the decode steps agree
    // significantly less with FP32, only their metrics are returned.
    result() {
      const overall = getAgreementFraction(allPositions);
      const inDecodeSteps = getAgreementFraction(decodeSteps);
      const standardError = Math.sqrt((overall * (1 - overall)) / decodeSteps.agreementSummary().count);
      const margin = GENERATOR_EVALUATION.decodeFaultStandardErrors * standardError;
      return inDecodeSteps < overall - margin ? decodeSteps : allPositions;
    },
  };
}

/** Creates the comparison of the transcripts that two models generate freely, word by word. */
export function createTranscriptMetrics(logitsName: string): MetricSink {
  const outputSlices = [TRANSCRIPT_KEY, logitsName].map((output) => ({ output, role: 'transcript' }));
  const metrics = new MetricAccumulator(() =>
    createSchemaFromHeads({ kind: 'words', layout: { output: TRANSCRIPT_KEY }, outputSlices }),
  );
  return { add: (sample, reference, candidate) => metrics.add(sample, reference, candidate), result: () => metrics };
}
