/**
 * The family of last resort for a folder: graphs, or *parts*, that are called in a way that Kenosis does not know, as
 * in a transducer or a diffusion pipeline. No samples can be run through them, so only their weights are quantized.
 *
 * A *family* is a kind of model, with the rules for recognizing and running it. Its *protocol* is the order in which
 * the parts are called, which for this family is simply each part once, on its own inputs.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import type { ShapeOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { createSequentialProtocol, qualifyWithPart } from '../protocols/sequential.js';
import { createModel, getPartName, type Model } from '../read-folder.js';
import type { ModelFamily } from './family.js';
import { createSyntheticFeedForGraph, openSamplesForGraph } from './single-graph.js';

/** Creates synthetic inputs for each part separately. Each is keyed as `<part name>/<input name>`. */
export async function createSyntheticFeedForParts(model: Model, options: ShapeOptions): Promise<NamedTensors> {
  const feed: NamedTensors = {};
  for (const part of model.parts) {
    const partFeed = await createSyntheticFeedForGraph(part, restrictOptionsToPart(part, options));
    for (const [name, tensor] of Object.entries(partFeed))
      feed[qualifyWithPart(getPartName(model, part), name)] = tensor;
  }
  return feed;
}

/** Returns the options without the `--input` values that belong to other parts. */
export function restrictOptionsToPart<Options extends ShapeOptions>(
  { graph }: Pick<ModelFile, 'graph'>,
  options: Options,
): Options {
  const partInputs = Object.entries(options.inputs ?? {}).filter(([name]) =>
    graph.inputs.some((input) => input.name === name),
  );
  return { ...options, inputs: Object.fromEntries(partInputs) };
}

/**
 * Returns the reason to skip a part that does not run on synthetic inputs, since its quantized version could not be
 * checked. Returns undefined if it runs.
 */
async function findSyntheticRunFailure(part: ModelFile, options: ShapeOptions): Promise<string | undefined> {
  try {
    await createSyntheticFeedForGraph(part, restrictOptionsToPart(part, options));
    return undefined;
  } catch (error) {
    if (!(error instanceof KenosisError) || error.code === 'aborted') throw error;
    return 'it does not run on synthetic inputs; quantize it by itself, on arrays';
  }
}

/** Any folder of several graphs. Each is checked by itself on synthetic inputs. */
export const SEPARATE_GRAPHS: ModelFamily = {
  name: 'separate graphs',
  // Returns the evidence for this family, in words for the user.
  recognize: ({ parts }) => (parts.length > 1 ? 'it has several graphs' : undefined),
  // `accepts` rejects all samples, since the order of the parts' calls is unknown. `takesText` only makes the search for
  // sample files include text files.
  sampleRequirements: { takesText: true, accepts: () => false },
  async dropUnquantizableParts(model, options, findReasonToSkip) {
    const skippedGraphs = new Map<string, string>();
    for (const part of model.parts) {
      const reason = findReasonToSkip(part) ?? (await findSyntheticRunFailure(part, options));
      if (reason) skippedGraphs.set(part.name, reason);
    }
    const parts = model.parts.filter(({ name }) => !skippedGraphs.has(name));
    if (parts.length) return { ...createModel(model.name, parts, model.folder), skippedGraphs };
    const [[firstName, firstReason]] = skippedGraphs;
    throw new KenosisError(
      'nothing-to-quantize',
      `No graph of ${model.name} can be quantized. Of ${firstName}, ${firstReason}.`,
    );
  },
  describeParts: ({ parts }) => parts.map(() => ({ role: 'a graph by itself' })),
  openSamples: (source, { main }, openOptions, scratch) => openSamplesForGraph(main, source, openOptions, scratch),
  // Only one part may be left after the unquantizable ones are dropped.
  createSyntheticSample: (model, options) =>
    model.parts.length > 1
      ? createSyntheticFeedForParts(model, options)
      : createSyntheticFeedForGraph(model.main, options),
  createProtocol: createSequentialProtocol,
};
