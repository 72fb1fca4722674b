/**
 * The family of dual encoders, such as CLIP and SigLIP, which embed images and texts in one space. The image encoder
 * and the text encoder may be one graph or two. A *part* is one graph of a model.
 */

import { required } from '../../common/errors.js';
import { SpooledSamples } from '../../data/arrays/spool.js';
import { findFiles, isImageFile } from '../../data/files/sources.js';
import { isImageInput } from '../../data/images/preprocessing.js';
import type { OpenedData } from '../../data/open.js';
import { isMaskName, takesTokens } from '../../data/text/texts.js';
import type { Value } from '../../ir/graph/node.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import { createSequentialProtocol } from '../protocols/sequential.js';
import type { Model } from '../read-folder.js';
import type { ModelFamily } from './family.js';
import { restrictOptionsToPart, SEPARATE_GRAPHS } from './separate-graphs.js';
import { openSamplesForGraph } from './single-graph.js';

/** Whether an input is an integer sequence: token ids, but also an attention mask or token types. */
const isTokenizerInput = (input: Value): boolean => takesTokens([input]);

/**
 * Returns a copy of the first part that has matching inputs, with only those inputs, so that images alone, or texts
 * alone, can be opened as its samples.
 */
function isolateInputs({ parts }: Model, matches: (input: Value) => boolean): ModelFile {
  const part = required(
    parts.find(({ graph }) => graph.inputs.some(matches)),
    'encoder',
  );
  const graph = part.graph.clone();
  const matchingInputs = graph.inputs.filter(matches);
  graph.inputs.splice(0, graph.inputs.length, ...matchingInputs);
  return { ...part, graph };
}

/** An image encoder and a text encoder. Each sample pairs one image with one text. */
export const DUAL_ENCODER: ModelFamily = {
  name: 'dual encoder',
  // Returns the evidence for this family, in words for the user, or undefined for a model of another family.
  recognize(model) {
    const inputs = model.parts.flatMap(({ graph }) => graph.inputs);
    const takesImages = inputs.some(isImageInput);
    const takesTokenIds = inputs.some((input) => isTokenizerInput(input) && !isMaskName(input.name));
    const takesNothingElse = inputs.every((input) => isImageInput(input) || isTokenizerInput(input));
    const hasTextInputName = inputs.some(({ name }) => /ids|tokens|text/i.test(name));
    return takesImages && takesTokenIds && takesNothingElse && hasTextInputName
      ? 'it takes images and tokens'
      : undefined;
  },
  sampleRequirements: {
    description: 'images and texts. Give it both, as in --calib ./images --calib texts.txt',
    takesText: true,
    // A text file counts only if the user named it, and not if it merely lies in a folder of images.
    accepts: (files) =>
      files.some(isImageFile) && files.some(({ kind, isNamedByUser }) => kind === 'texts' && isNamedByUser),
  },
  // With no samples, a dual encoder in one graph is left to the single-graph family, which creates one synthetic
  // sample.
  supportsSyntheticSample: ({ parts }) => parts.length > 1,
  describeParts: ({ parts }) =>
    parts.map(({ graph: { inputs } }) => {
      const modalities = [inputs.some(isImageInput) && 'images', inputs.some(isTokenizerInput) && 'texts'].filter(
        Boolean,
      );
      return { role: `the encoder for ${modalities.join(' and for ')}` };
    }),
  async openSamples(source, model, openOptions, scratch) {
    const paths = source instanceof SpooledSamples ? [] : source;
    const modelTakesText = true;
    const imagePaths: string[] = [];
    for (const path of paths) {
      const files = await findFiles([path], modelTakesText, openOptions.job);
      if (files.some(isImageFile)) imagePaths.push(path);
    }
    const textPaths = paths.filter((path) => !imagePaths.includes(path));
    const openForEncoder = (encoder: ModelFile, samplePaths: readonly string[]): Promise<OpenedData> => {
      const options = restrictOptionsToPart(encoder, openOptions.options);
      return openSamplesForGraph(encoder, samplePaths, { ...openOptions, options }, scratch);
    };
    const images = await openForEncoder(isolateInputs(model, isImageInput), imagePaths);
    const texts = await openForEncoder(isolateInputs(model, isTokenizerInput), textPaths);
    // `preparation` records how files became tensors, with `textsFrom` naming the fields of a text file that were read.
    // `all` is the dataset of all the samples.
    const { tokenizer, textsFrom } = texts.preparation;
    const preparation = { ...images.preparation, tokenizer, textsFrom };
    const files = [images, texts].flatMap((data) => data.files ?? []);
    return { ...images, preparation, files, all: images.all.pairedWith(texts.all) };
  },
  createSyntheticSample: (model, options) => SEPARATE_GRAPHS.createSyntheticSample(model, options),
  createProtocol: createSequentialProtocol,
};
