import type { WorstSample } from '../api/measures.js';
import type { Dataset } from '../data/dataset.js';
import { thumbnail } from '../data/decode.js';
import type { Graph } from '../graph/graph.js';
import type { Tally } from '../measure/fidelity.js';
import { type LayerError, layerErrors } from '../measure/layer-errors.js';
import { worstSamples } from '../measure/worst.js';
import type { LayerShare } from '../precision/choose.js';
import { decibels } from '../support/math.js';

/** What only a report needs, and takes time to find. */
export interface Evidence {
  layers: LayerError[];
  /** Each layer alone in integers, the worst first. Known only for a model that we are quantizing. */
  sensitive?: LayerError[];
  worst: (WorstSample & { picture?: string })[];
}

const THUMBNAIL_SIDE = 160;

export async function gatherEvidence(
  original: Graph,
  quantized: Graph,
  data: Dataset,
  tally: Tally,
  ranking?: LayerShare[],
): Promise<Evidence> {
  const worst = worstSamples(tally).map(async (entry) => ({
    ...entry,
    picture: await thumbnail(entry.sample, THUMBNAIL_SIDE),
  }));
  return {
    worst: await Promise.all(worst),
    layers: await layerErrors(original, quantized, data),
    sensitive: ranking?.map(({ name, error }) => ({ name, sqnr: decibels(1, error) })).sort((a, b) => a.sqnr - b.sqnr),
  };
}
