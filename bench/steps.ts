// Measures what each accuracy step of static quantization gains: the SQNR with all of them, and its change as each is left out.
// Usage: steps.ts FOLDER [a,b]

import { resolveSettings } from '../src/backends/targets/settings.js';
import { DEFAULTS } from '../src/common/api/choices.js';
import { withScratch } from '../src/common/files.js';
import { Job } from '../src/common/job.js';
import type { Dataset } from '../src/data/dataset.js';
import { openData } from '../src/data/open.js';
import { Baseline } from '../src/evaluation/fidelity/baseline.js';
import { findWorstOutput } from '../src/evaluation/fidelity/worst-output.js';
import { type ModelFile, readModel } from '../src/ir/onnx/read.js';
import { applyRewrites, prepareForRewrites } from '../src/passes/apply.js';
import { EARLY_LOWERINGS, LATE_LOWERINGS } from '../src/passes/lower/lowerings.js';
import { recordReference } from '../src/passes/reference.js';
import { SIMPLIFICATIONS } from '../src/passes/simplify/simplifications.js';
import { calibrate } from '../src/quantization/observers/calibrate.js';
import { placeQdqPairs } from '../src/quantization/qdq/fusion-aware-placement.js';
import { buildQuantizedGraph } from '../src/quantization/transforms/calibrated-graph.js';
import { ALL_OPTIMIZATION_STEPS, type OptimizationStep } from '../src/quantization/transforms/choose-range-config.js';
import { createStatisticsRequest, optimizeRangesAndWeights } from '../src/quantization/transforms/optimize-ranges.js';
import { markdownTable, readManifest } from './harness.js';

const job = new Job();
const settings = resolveSettings({});

/** Returns one model's column of the table. */
async function measure(file: ModelFile, calib: Dataset, heldOut: Dataset): Promise<string[]> {
  const reference = await recordReference(file, calib);
  const shaped = await prepareForRewrites(file.createModernizedGraph(), reference);
  const graph = await applyRewrites(shaped, [...SIMPLIFICATIONS, ...EARLY_LOWERINGS, ...LATE_LOWERINGS], {
    reference,
    settings,
    job,
  });
  const placement = placeQdqPairs(graph, settings);
  const baseline = new Baseline({ graph: file.graph });
  const measureSqnr = async (steps: readonly OptimizationStep[]): Promise<number> => {
    const options = { ...settings, steps };
    const statistics = await calibrate(graph, createStatisticsRequest(graph, placement, calib, options));
    const refined = await optimizeRangesAndWeights(graph, placement, statistics, {
      data: calib,
      options,
      reference,
      baseline,
      job,
    });
    const quantized = await buildQuantizedGraph(refined, placement, settings);
    const metrics = await baseline.evaluateCandidate([quantized], heldOut, '');
    return findWorstOutput(metrics.summary().outputs)?.sqnr ?? 0;
  };
  const all = await measureSqnr(ALL_OPTIMIZATION_STEPS);
  const column = [`${all.toFixed(1)} dB`];
  const leaveOneOut = ALL_OPTIMIZATION_STEPS.map((omitted) =>
    ALL_OPTIMIZATION_STEPS.filter((step) => step !== omitted),
  );
  for (const steps of [...leaveOneOut, []]) {
    column.push(
      ((await measureSqnr(steps)) - all).toLocaleString('en', {
        signDisplay: 'exceptZero',
        minimumFractionDigits: 1,
        maximumFractionDigits: 1,
      }),
    );
  }
  return column;
}

const columns = [
  ['', 'With every step', ...ALL_OPTIMIZATION_STEPS.map((step) => `Without ${step}`), 'Without any (`--effort fast`)'],
];
for (const { name, model, calib, eval: heldOut, options } of readManifest(process.argv[2], process.argv[3])) {
  if (!heldOut) continue;
  const file = readModel(model);
  const column = await withScratch(async (scratch) => {
    const open = async (folder: string, limit: number): Promise<Dataset> =>
      (await openData([folder], file.graph, { options, limit, job }, scratch)).all.subsample(limit);
    return measure(file, await open(calib, DEFAULTS.samples), await open(heldOut, DEFAULTS.evalSamples));
  });
  columns.push([name, ...column]);
  console.error([name, ...column].join('  '));
}
console.log(markdownTable(columns[0].map((_, row) => columns.map((column) => column[row]))));
