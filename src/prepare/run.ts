import { Baseline } from '../measure/fidelity/baseline.js';
import type { ModelFile } from '../onnx/read.js';
import { evidenceOf } from '../pipeline/meanings.js';
import { RuntimeFailure } from '../runtime/session.js';
import { withWeightStore } from '../runtime/weight-store.js';
import { KenosisError } from '../support/errors.js';
import { type Scratch, withScratch } from '../support/files.js';
import type { Job } from '../support/job.js';
import type { Settings } from '../targets/settings.js';

/** What every step of `quantize` or `ablate` may use. */
export interface Run {
  file: ModelFile;
  baseline: Baseline;
  settings: Settings;
  job: Job;
  scratch: Scratch;
}

/** Removes the run's temporary files afterwards, and words any failure of the runtime. */
export async function withRun<T>(start: Omit<Run, 'scratch' | 'baseline'>, work: (run: Run) => Promise<T>): Promise<T> {
  const baseline = new Baseline(evidenceOf(start.file, start.settings.task, start.job));
  try {
    return await withScratch((scratch) => withWeightStore(scratch, () => work({ ...start, baseline, scratch })));
  } catch (error) {
    if (!(error instanceof RuntimeFailure)) throw error;
    const remedy = 'Check that every sample suits the model, or keep the node named in float with --exclude';
    const message = `Quantizing ${start.file.name} failed in ONNX Runtime: ${error.message}. ${remedy}.`;
    throw new KenosisError('verification-failed', message, error);
  }
}
