import type { Feed } from '../../backends/runtime/session.js';
import type { ShapeOptions } from '../../common/api/options.js';
import type { Job } from '../../common/job.js';
import type { Sample } from '../../data/dataset.js';
import { checkInputNames } from '../../data/inputs.js';
import { syntheticFeeds } from '../../data/synthetic-inputs.js';
import { identifyModel } from '../../models/families/families.js';
import type { Protocol } from '../../models/protocols/protocol.js';
import { getGraphs, type Model } from '../../models/read-folder.js';

/** A model with no samples, ready to be timed. */
export interface SyntheticCall {
  protocol: Protocol;
  sample: Sample;
}

/**
 * A single file's open sizes must come from the flags or from a record, since they decide its time. A folder is expected
 * to run as it is, so it gets likely ones.
 */
export async function prepareSyntheticCalls(
  models: readonly Model[],
  options: ShapeOptions,
  job: Job,
): Promise<SyntheticCall[]> {
  checkInputNames(models.flatMap(getGraphs), options);
  const all: SyntheticCall[] = [];
  for (const [at, model] of models.entries()) {
    const { family } = await identifyModel(model, undefined, options, job);
    const stated = (): Feed =>
      syntheticFeeds(
        models.map(({ parts }) => parts[0]),
        options,
      )[at];
    let feed: Feed | undefined;
    try {
      feed = family.describeParts(model)[0].isGenerative || model.parts.length > 1 ? undefined : stated();
    } catch (error) {
      if (!model.folder || options.shapes) throw error;
    }
    const sample = {
      id: 'synthetic',
      names: ['synthetic'],
      feed: feed ?? (await family.createSyntheticSample(model, options)),
    };
    all.push({ protocol: await family.createProtocol(model, options), sample });
  }
  return all;
}
