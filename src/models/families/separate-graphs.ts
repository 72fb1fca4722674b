import type { Feed } from '../../backends/runtime/session.js';
import type { ShapeOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { createSequentialProtocol, qualifyWithPart } from '../protocols/sequential.js';
import { createModel, getPartName, type Model } from '../read-folder.js';
import type { ModelFamily } from './family.js';
import { createSyntheticFeedForGraph, openSamplesForGraph } from './single-graph.js';

/** Each part gets inputs of its own. */
export async function createSyntheticFeedForParts(model: Model, options: ShapeOptions): Promise<Feed> {
  const feed: Feed = {};
  for (const part of model.parts) {
    const own = await createSyntheticFeedForGraph(part, restrictOptionsToPart(part, options));
    for (const [name, tensor] of Object.entries(own)) feed[qualifyWithPart(getPartName(model, part), name)] = tensor;
  }
  return feed;
}

/** Without the side inputs of other parts. */
export function restrictOptionsToPart<Options extends ShapeOptions>(
  { graph }: Pick<ModelFile, 'graph'>,
  options: Options,
): Options {
  const own = Object.entries(options.inputs ?? {}).filter(([name]) =>
    graph.inputs.some((input) => input.name === name),
  );
  return { ...options, inputs: Object.fromEntries(own) };
}

async function faultOnMadeUp(part: ModelFile, options: ShapeOptions): Promise<string | undefined> {
  try {
    await createSyntheticFeedForGraph(part, restrictOptionsToPart(part, options));
    return undefined;
  } catch (error) {
    if (!(error instanceof KenosisError) || error.code === 'aborted') throw error;
    return 'it does not run on made-up inputs; quantize it by itself, on arrays';
  }
}

/** Graphs that are called in no known way, as a transducer's or a diffusion pipeline's are. Only their weights can shrink. */
export const SEPARATE_GRAPHS: ModelFamily = {
  name: 'separate graphs',
  recognize: ({ parts }) => (parts.length > 1 ? 'it has several graphs' : undefined),
  sampleRequirements: { takesText: true, accepts: () => false },
  async dropUnquantizableParts(model, options, refusal) {
    const setAside = new Map<string, string>();
    for (const part of model.parts) {
      const reason = refusal(part) ?? (await faultOnMadeUp(part, options));
      if (reason) setAside.set(part.name, reason);
    }
    const parts = model.parts.filter(({ name }) => !setAside.has(name));
    if (parts.length) return { ...createModel(model.name, parts, model.folder), skippedGraphs: setAside };
    const [[name, reason]] = setAside;
    throw new KenosisError('nothing-to-quantize', `No graph of ${model.name} can be quantized. Of ${name}, ${reason}.`);
  },
  describeParts: ({ parts }) => parts.map(() => ({ role: 'a graph by itself' })),
  openSamples: (source, { main }, opening, scratch) => openSamplesForGraph(main, source, opening, scratch),
  createSyntheticSample: (model, options) =>
    model.parts.length > 1
      ? createSyntheticFeedForParts(model, options)
      : createSyntheticFeedForGraph(model.main, options),
  createProtocol: createSequentialProtocol,
};
