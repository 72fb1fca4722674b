import type { Feed } from '../../backends/runtime/session.js';
import type { ShapeOptions } from '../../common/api/options.js';
import { KenosisError } from '../../common/errors.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { inTurn, ofPart } from '../protocols/sequential.js';
import { type Model, modelOf, partName } from '../read-folder.js';
import type { Family } from './family.js';
import { madeUpFor, openFor } from './single-graph.js';

/** Each part gets inputs of its own. */
export async function madeUpForEach(model: Model, options: ShapeOptions): Promise<Feed> {
  const feed: Feed = {};
  for (const part of model.parts) {
    const own = await madeUpFor(part, optionsFor(part, options));
    for (const [name, tensor] of Object.entries(own)) feed[ofPart(partName(model, part), name)] = tensor;
  }
  return feed;
}

/** Without the side inputs of other parts. */
export function optionsFor<Options extends ShapeOptions>(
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
    await madeUpFor(part, optionsFor(part, options));
    return undefined;
  } catch (error) {
    if (!(error instanceof KenosisError) || error.code === 'aborted') throw error;
    return 'it does not run on made-up inputs; quantize it by itself, on arrays';
  }
}

/** Graphs that are called in no known way, as a transducer's or a diffusion pipeline's are. Only their weights can shrink. */
export const ANY_FOLDER: Family = {
  name: 'separate graphs',
  recognize: ({ parts }) => (parts.length > 1 ? 'it has several graphs' : undefined),
  samples: { takesText: true, fit: () => false },
  async narrow(model, options, refusal) {
    const setAside = new Map<string, string>();
    for (const part of model.parts) {
      const reason = refusal(part) ?? (await faultOnMadeUp(part, options));
      if (reason) setAside.set(part.name, reason);
    }
    const parts = model.parts.filter(({ name }) => !setAside.has(name));
    if (parts.length) return { ...modelOf(model.name, parts, model.folder), setAside };
    const [[name, reason]] = setAside;
    throw new KenosisError('nothing-to-quantize', `No graph of ${model.name} can be quantized. Of ${name}, ${reason}.`);
  },
  parts: ({ parts }) => parts.map(() => ({ role: 'a graph by itself' })),
  open: (source, { main }, opening, scratch) => openFor(main, source, opening, scratch),
  madeUp: (model, options) => (model.parts.length > 1 ? madeUpForEach(model, options) : madeUpFor(model.main, options)),
  protocol: inTurn,
};
