/** Prepares models to be called on synthetic inputs, for `bench` and `inspect`, which take no samples. */

import type { NamedTensors } from '../../backends/runtime/session.js';
import type { BenchOptions, ShapeOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { Job } from '../../common/job.js';
import type { Sample } from '../../data/dataset.js';
import { checkInputNames } from '../../data/inputs.js';
import { createBatch } from '../../data/synthetic-batch.js';
import { createTimingFeeds } from '../../data/synthetic-inputs.js';
import { identifyModel } from '../../models/families/families.js';
import type { Protocol } from '../../models/protocols/protocol.js';
import { getGraphs, type Model } from '../../models/read-folder.js';

/** One synthetic sample, and the protocol, which defines how a model's graphs are called on a sample. */
export interface SyntheticCall {
  protocol: Protocol;
  sample: Sample;
}

/**
 * Creates the inputs of the first graph of `models[index]` at the sizes that the flags or the models' metadata state.
 * If that fails, as for a dynamic axis with no stated size, it throws for a single file. For a folder without `--shape`
 * it returns undefined, and the caller uses the typical sizes of the model's *family*: its kind, such as text
 * generator.
 */
function createFeedAtStatedSizes(
  models: readonly Model[],
  index: number,
  options: ShapeOptions,
): NamedTensors | undefined {
  try {
    const firstGraphFiles = models.map(({ parts }) => parts[0]);
    return createTimingFeeds(firstGraphFiles, options)[index];
  } catch (error) {
    if (!models[index].folder || options.shapes) throw error;
    return undefined;
  }
}

/** Prepares one call for each model. Text generators and multi-graph models get the typical sizes of their family. */
export async function prepareSyntheticCalls(
  models: readonly Model[],
  options: ShapeOptions & Pick<BenchOptions, 'batch'>,
  job: Job,
): Promise<SyntheticCall[]> {
  checkInputNames(models.flatMap(getGraphs), options);
  const calls: SyntheticCall[] = [];
  for (const [index, model] of models.entries()) {
    const { family } = await identifyModel(model, undefined, options, job);
    const usesFamilySample = family.describeParts(model)[0].isGenerative || model.parts.length > 1;
    const statedFeed = usesFamilySample ? undefined : createFeedAtStatedSizes(models, index, options);
    const feed = statedFeed ?? (await family.createSyntheticSample(model, options));
    const { batch = 1 } = options;
    if (batch > 1 && usesFamilySample)
      throw new KenosisError(
        'invalid-option',
        `--batch needs a single graph that generates no text, which ${model.name} is not. Leave it out.`,
      );
    const sample = {
      id: 'synthetic',
      names: ['synthetic'],
      feed: batch > 1 ? createBatch(feed, batch, model.main.graph) : feed,
    };
    calls.push({ protocol: await family.createProtocol(model, options), sample });
  }
  return calls;
}
