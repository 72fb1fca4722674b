import { required } from '../../common/errors.js';
import { findFiles, isImageFile } from '../../data/files/sources.js';
import { isImageInput } from '../../data/images/preprocessing.js';
import { dataSourcePaths, type OpenedData } from '../../data/open.js';
import { isMaskName, takesTokens } from '../../data/text/texts.js';
import type { Value } from '../../ir/graph/node.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { createSequentialProtocol } from '../protocols/sequential.js';
import type { Model } from '../read-folder.js';
import type { ModelFamily } from './family.js';
import { restrictOptionsToPart, SEPARATE_GRAPHS } from './separate-graphs.js';
import { openSamplesForGraph } from './single-graph.js';

const isTokenInput = (input: Value): boolean => takesTokens([input]);
const partWith = ({ parts }: Model, has: (input: Value) => boolean): ModelFile | undefined =>
  parts.find(({ graph }) => graph.inputs.some(has));

/** The part that has such inputs, as if it had no others. */
function towerOf(model: Model, has: (input: Value) => boolean): ModelFile {
  const part = required(partWith(model, has), 'tower');
  const graph = part.graph.clone();
  graph.inputs.push(...graph.inputs.splice(0).filter(has));
  return { ...part, graph };
}

/** Pictures and texts to one space, as in CLIP and SigLIP: in one graph, or in one for each. */
export const DUAL_ENCODER: ModelFamily = {
  name: 'two towers',
  recognize(model) {
    const inputs = model.parts.flatMap(({ graph }) => graph.inputs);
    const hasBoth = inputs.some(isImageInput) && inputs.some((input) => isTokenInput(input) && !isMaskName(input.name));
    const isFilled = inputs.every((input) => isImageInput(input) || isTokenInput(input));
    return hasBoth && isFilled && inputs.some(({ name }) => /ids|tokens|text/i.test(name))
      ? 'it takes pictures and tokens'
      : undefined;
  },
  sampleRequirements: {
    description: 'pictures and texts. Give it both, as in --calib ./pictures --calib texts.txt',
    takesText: true,
    accepts: (files) => files.some(isImageFile) && files.some(({ kind, named }) => kind === 'texts' && named),
  },
  supportsSyntheticSample: ({ parts }) => parts.length > 1,
  describeParts: ({ parts }) =>
    parts.map(({ graph: { inputs } }) => {
      const towers = [inputs.some(isImageInput) && 'pictures', inputs.some(isTokenInput) && 'texts'];
      return { role: `the tower for ${towers.filter(Boolean).join(' and for ')}` };
    }),
  async openSamples(source, model, opening, scratch) {
    const paths = dataSourcePaths(source) ?? [];
    const ofPictures: string[] = [];
    for (const path of paths) if ((await findFiles([path], true, opening.job)).some(isImageFile)) ofPictures.push(path);
    const open = (own: readonly string[], tower: ModelFile): Promise<OpenedData> =>
      openSamplesForGraph(tower, own, { ...opening, options: restrictOptionsToPart(tower, opening.options) }, scratch);
    const pictures = await open(ofPictures, towerOf(model, isImageInput));
    const texts = await open(
      paths.filter((path) => !ofPictures.includes(path)),
      towerOf(model, isTokenInput),
    );
    const { tokenizer, textsFrom } = texts.preparation;
    const preparation = { ...pictures.preparation, tokenizer, textsFrom };
    const files = [pictures, texts].flatMap((data) => data.files ?? []);
    return { ...pictures, preparation, files, all: pictures.all.pairedWith(texts.all) };
  },
  createSyntheticSample: (model, options) => SEPARATE_GRAPHS.createSyntheticSample(model, options),
  createProtocol: createSequentialProtocol,
};
