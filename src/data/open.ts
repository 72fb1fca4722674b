/**
 * The entry point of the data layer: turns the user's samples (paths, globs, archives or an iterable) into a `Dataset`
 * for a model, choosing the reader for images, audio, text or NumPy arrays.
 *
 * "Side inputs" are model inputs that have the same value in every sample. An "item" is one example, such as an image.
 * A "streaming model" takes consecutive chunks of a signal, and its "states" are the inputs that its own outputs from
 * the previous chunk feed. A model's "record" is the metadata that an earlier quantization stored in it.
 */

import { DEFAULTS } from '../common/api/choices.js';
import type { ModelRecord } from '../common/api/measures.js';
import type { DataOptions, DataSource } from '../common/api/options.js';
import type { InputPreparation } from '../common/api/results.js';
import { KenosisError, required } from '../common/errors.js';
import { type Scratch, withScratch } from '../common/files.js';
import type { Job } from '../common/job.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Value } from '../ir/graph/node.js';
import { listArrayNames } from './arrays/arrays.js';
import { openArraySamples } from './arrays/first-axis.js';
import { SpooledSamples } from './arrays/spool.js';
import { filterDecodableAudio, openAudioItems } from './audio/audio-files.js';
import { isFloatInput, resolveAudioInput } from './audio/audio-input.js';
import { loadModelConfigs } from './configs/find.js';
import type { SampleSource } from './data-source.js';
import { resolveDataSource } from './data-source.js';
import { Dataset, type DatasetItem } from './dataset.js';
import { STREAMING_DEFAULTS } from './defaults.js';
import { pickConsecutiveSegments, pickEvenly } from './files/folder.js';
import { findFiles, isAudioFile, materializeFiles, type SourceFile, TEXT_REMEDY } from './files/sources.js';
import { openImageItems } from './images/images.js';
import { findImageAxes, isImageInput, resolvePreprocessing } from './images/preprocessing.js';
import type { ImageRegion } from './images/resize.js';
import { createSideInputFeed, describeInput } from './inputs.js';
import { createNaNCheck } from './missing-values.js';
import { createZeroState, findStreamStates, replayAsStream } from './stateful-streams.js';
import { readTexts, type TextSamples, takesTokens } from './text/texts.js';
import { loadTokenizer } from './text/tokenizer.js';

/** The values of the side inputs, by input name. */
type SideInputValues = NonNullable<DataOptions['inputs']>;

/**
 * The operations that are available only if the samples are text. `joinIntoLongTexts` creates additional samples of up to the
 * model's maximum length. `joinIntoPassages` packs consecutive samples into fewer, longer samples. `decode` converts
 * token ids back to text.
 */
type TextOperations = Partial<Omit<TextSamples, 'items'>>;

/** An opened data source. */
export interface OpenedData extends TextOperations {
  /** All the samples that were opened. */
  all: Dataset;
  /** How the samples are turned into tensors, which is printed and stored in the quantized model's metadata. */
  preparation: InputPreparation;
  /** The input that takes the images, if the samples are images. */
  imageInputName?: string;
  /** Where each image that has been loaded lies in that input, by the sample's name. */
  imageRegions?: ReadonlyMap<string, ImageRegion>;
  /** Every file that the source resolved to, whether or not it was picked. */
  files?: readonly string[];
  sideInputs: SideInputValues;
  /** The names of the files that have failed to load so far. */
  skipped: ReadonlySet<string>;
}

/** The options of `openData`. */
export interface OpenDataOptions {
  options: DataOptions;
  /** The most examples that the caller will use, which saves opening many more files than that. */
  limit: number;
  job: Job;
  /** The model's path. Config files near it may say how to prepare the samples. */
  modelPath?: string;
  /** The model's record, which takes precedence over those config files. */
  record?: ModelRecord | null;
  /** Whether the texts are prompts for a language model to continue. Prompts do not get the tokenizer's padding. */
  arePrompts?: boolean;
}

/** The items that a reader produced, and how the reader prepares them for the model. */
interface ReaderResult
  extends Partial<InputPreparation>,
    Partial<Pick<OpenedData, 'imageInputName' | 'imageRegions' | 'sideInputs'>>,
    TextOperations {
  items: DatasetItem[];
  skipped?: string[];
}

/** Everything that a reader of files needs. */
interface ReaderContext extends OpenDataOptions {
  graph: Graph;
  /** Creates temporary folders, which last as long as the data is in use. */
  scratch: Scratch;
  sideInputs: SideInputValues;
  /** The inputs that the samples must provide, which excludes side inputs and states. */
  inputs: Value[];
}

/** Raises a limit on examples, so that some are left over for evaluation. The reserve is the default of `--samples`. */
const addEvaluationReserve = (limit: number): number => limit + DEFAULTS.samples;

/**
 * Opens image files. Throws if the model has another input for which neither `--input` nor its config gives a value.
 */
async function readImages(sourceFiles: readonly SourceFile[], context: ReaderContext): Promise<ReaderResult> {
  const { graph, inputs, options, record, limit, scratch, job } = context;
  const input = inputs.find(isImageInput) ?? inputs[0];
  const config = record?.preprocessing
    ? undefined
    : loadModelConfigs(graph, context.modelPath, job).find(({ preprocessing }) => preprocessing);
  const recorded = record?.preprocessing && {
    from: "the model's record",
    preprocessing: { filter: 'bilinear' as const, ...record.preprocessing },
  };
  const { preprocessing, preprocessingFrom } = resolvePreprocessing(input, options, recorded ?? config);

  const defaultSideInputs = config?.getDefaultSideInputs?.(preprocessing.size) ?? {};
  const sideInputs = { ...context.sideInputs };
  for (const other of inputs.filter((value) => value !== input)) {
    if (!Object.hasOwn(defaultSideInputs, other.name)) {
      const remedy = `Pass --input ${other.name}=VALUE, or give the samples as .npz files`;
      throw new KenosisError(
        'invalid-option',
        `Images cannot fill the model's input ${describeInput(other)}. ${remedy}.`,
      );
    }
    sideInputs[other.name] = defaultSideInputs[other.name];
  }

  // Materializing unpacks any files that are in archives into a temporary folder.
  const files = await materializeFiles(sourceFiles, addEvaluationReserve(limit), scratch, job);
  const images = openImageItems(files, input, preprocessing, scratch);
  return { ...images, preprocessing, preprocessingFrom, imageInputName: input.name, sideInputs };
}

/** Opens audio files, which feed the model's first float input. */
async function readAudio(sourceFiles: readonly SourceFile[], context: ReaderContext): Promise<ReaderResult> {
  const { graph, inputs, options, record, limit, scratch, job } = context;
  const input = required(inputs.find(isFloatInput), 'float input');
  const configs = loadModelConfigs(graph, context.modelPath, job);
  const { sampleRate: requestedRate = record?.sampleRate } = options;
  const rateOverride = requestedRate
    ? { sampleRate: requestedRate, from: options.sampleRate ? '--sample-rate' : "the model's record" }
    : undefined;
  const isStreaming = findStreamStates(graph).length > 0;
  const spec = resolveAudioInput(input, configs, rateOverride, isStreaming);
  const { sampleRate, windowSamples, logMel, normalizes, from } = spec;

  const config = configs.find(({ audioFeatures }) => audioFeatures);
  if (typeof config?.audioFeatures === 'object' && config.audioFeatures.sampleRate !== sampleRate) {
    const problem = `The rate of ${sampleRate} Hz, from ${from}, overrides the ${config.audioFeatures.sampleRate} Hz of ${config.from}`;
    job.warn(`${problem}. Unless that file is wrong, the model gets its audio at the wrong speed and pitch.`);
  }

  const maxWindows = addEvaluationReserve(limit);
  // A streaming model needs many consecutive chunks from each file, so it gets fewer files.
  const maxFiles = isStreaming ? Math.ceil(maxWindows / STREAMING_DEFAULTS.chunksPerAudioFile) : maxWindows;
  const { picked } = pickEvenly(filterDecodableAudio(sourceFiles, job), maxFiles);
  const files = await materializeFiles(picked, maxWindows, scratch, job);
  const otherInputs = inputs.filter((other) => other !== input);
  const features = logMel ? 'log-mel' : normalizes ? 'normalized wave' : 'wave';
  return {
    ...(await openAudioItems(files, { spec, otherInputs, maxWindows, folder: await scratch.createFolder(), job })),
    sound: { sampleRate, features, windowSeconds: windowSamples / sampleRate, from },
  };
}

/** Opens .npy and .npz files. They may also provide the states of a streaming model. */
async function readArrays(sourceFiles: readonly SourceFile[], context: ReaderContext): Promise<ReaderResult> {
  const { graph, sideInputs, limit, scratch, job } = context;
  const states = findStreamStates(graph).filter(({ input }) => !Object.hasOwn(sideInputs, input));
  const pick = states.length ? pickConsecutiveSegments : pickEvenly;
  const files = await materializeFiles(pick(sourceFiles, limit).picked, limit, scratch, job);
  const arrayNames = states.length ? await listArrayNames(files[0].path) : [];
  const providedStates = states.filter(({ input }) => arrayNames.includes(input));
  const inputs = [...context.inputs, ...providedStates.map(({ input }) => graph.value(input))];
  const nameByPath = new Map(files.map(({ path, name }) => [path, name]));
  const items = await openArraySamples(graph, [...nameByPath.keys()], inputs, createSideInputFeed(graph, sideInputs));
  // Items are named "PATH" or "PATH[index]". For an archive's member, PATH is temporary and means nothing to the user.
  const toDisplayName = (name: string): string =>
    nameByPath.get(name) ?? name.replace(/^.*(?=\[\d+\]$)/s, (path) => nameByPath.get(path) ?? path);
  return { items: items.map(({ name, load }) => ({ name: toDisplayName(name), load })) };
}

/** Chooses a reader from the kinds of files and the model's inputs, and runs it. */
async function readFiles(
  sources: readonly string[],
  sourceFiles: readonly SourceFile[],
  context: ReaderContext,
): Promise<ReaderResult> {
  const { inputs, options, modelPath, arePrompts, limit, scratch, job } = context;
  const images = sourceFiles.filter(({ kind }) => kind === 'images');
  const arrays = sourceFiles.filter(({ kind }) => kind === 'arrays');
  const texts = sourceFiles.filter(({ kind }) => kind === 'texts');
  const audioFiles = sourceFiles.filter(isAudioFile);

  const hasUsableImages = images.length > 0 && inputs.some(isImageInput);
  const isMostlyAudio = audioFiles.length > arrays.length && audioFiles.length >= images.length;
  if (isMostlyAudio && !hasUsableImages && inputs.some(isFloatInput)) return readAudio(audioFiles, context);

  if (arrays.length > images.length || (arrays.length && !inputs.some(findImageAxes))) {
    if (images.length) job.warn(`${sources.join(', ')} has both arrays and images. Only the arrays are used.`);
    return readArrays(arrays, context);
  }

  if (!texts.length && takesTokens(inputs) && !inputs.some(findImageAxes))
    throw new KenosisError(
      'invalid-data',
      `${sources.join(', ')} has ${images.length ? 'images' : 'audio files'}, and the model takes tokens. ${TEXT_REMEDY}.`,
    );
  if (!texts.length) return readImages(images, context);

  const tokenizer = await loadTokenizer(options.tokenizer, modelPath);
  const files = await materializeFiles(texts, addEvaluationReserve(limit), scratch, job);
  const textSamples = await readTexts(files, inputs, tokenizer, job, { textField: options.textField, arePrompts });
  return { ...textSamples, tokenizer: tokenizer.path };
}

/**
 * Opens a data source for a graph. The samples can be read until the temporary folders of `scratch` are removed.
 *
 * @throws KenosisError if the source has no usable samples, or they cannot fill the graph's inputs.
 */
export async function openData(
  source: SampleSource,
  graph: Graph,
  openOptions: OpenDataOptions,
  scratch: Scratch,
): Promise<OpenedData> {
  const { options, record, limit, job } = openOptions;

  // Divide the model's inputs into side inputs, states, and those that the samples must provide.
  const requestedSideInputs = { ...record?.inputs, ...options.inputs };
  const requestedSideFeed = createSideInputFeed(graph, requestedSideInputs);
  const unfilledInputs = graph.inputs.filter(({ name }) => !Object.hasOwn(requestedSideFeed, name));
  if (!unfilledInputs.length) {
    throw new KenosisError(
      'invalid-option',
      'No input of the model is left for the samples. Keep --input for side inputs.',
    );
  }
  const stateInputs = unfilledInputs.filter(({ name }) => findStreamStates(graph).some(({ input }) => input === name));
  const hasOnlyStates = unfilledInputs.length === stateInputs.length;
  const sampleInputs = hasOnlyStates ? unfilledInputs : unfilledInputs.filter((input) => !stateInputs.includes(input));

  // Read the source.
  const paths = source instanceof SpooledSamples ? [] : source;
  const sourceFiles = await findFiles(paths, takesTokens(sampleInputs), job);
  let result: ReaderResult;
  if (source instanceof SpooledSamples) {
    result = { items: await source.toItems(sampleInputs, stateInputs) };
  } else {
    const readerContext = { ...openOptions, graph, scratch, sideInputs: requestedSideInputs, inputs: sampleInputs };
    result = await readFiles(paths, sourceFiles, readerContext);
  }
  // For the user, `sound` says how the audio was prepared, and `textsFrom` says which fields of the text files were
  // read.
  const { sideInputs = requestedSideInputs, imageInputName, sound, textsFrom } = result;
  const { preprocessing = null, preprocessingFrom = null, tokenizer = null } = result;

  // Give each item zero states where it has none, and check it for NaN as it loads.
  const zeroStates = Object.fromEntries(stateInputs.map((input) => [input.name, createZeroState(input)]));
  const sideFeed = createSideInputFeed(graph, sideInputs);
  const checkForNaN = createNaNCheck(graph, sideFeed);
  const items = result.items.map((item) => ({
    ...item,
    load: async () => checkForNaN(item.name, { ...zeroStates, ...(await item.load()) }),
  }));

  // For a streaming model, compute real states. The computed states also replace a constant that `--input` gave for a
  // state.
  const maxItems = addEvaluationReserve(limit);
  const stream = await replayAsStream(graph, items, { sideInputs: sideFeed, maxItems, job });
  const isCarried = (name: string): boolean => stream?.carriedStates.some(({ input }) => input === name) ?? false;

  const skipped = new Set(result.skipped);
  const datasetContext = {
    origin: paths.join(', ') || 'the iterable',
    inputs: graph.inputs.filter(({ name }) => !Object.hasOwn(sideInputs, name) || isCarried(name)),
    sideInputs: Object.fromEntries(Object.entries(sideFeed).filter(([name]) => !isCarried(name))),
    carriedStates: stream?.carriedStates,
    skipped,
    job,
  };
  return {
    all: new Dataset(stream?.items ?? items, datasetContext),
    preparation: {
      preprocessing,
      preprocessingFrom,
      tokenizer,
      ...(sound && { sound }),
      ...(textsFrom && { textsFrom }),
    },
    imageInputName,
    imageRegions: result.imageRegions,
    files: sourceFiles.map(({ name, inArchive }) => inArchive?.archive ?? name),
    maxTokens: result.maxTokens,
    joinIntoLongTexts: result.joinIntoLongTexts,
    joinIntoPassages: result.joinIntoPassages,
    readTokenIds: result.readTokenIds,
    decode: result.decode,
    sideInputs,
    skipped,
  };
}

/** Opens a data source, runs `work` on it, and then removes its temporary files. */
export function withData<T>(
  source: DataSource,
  graph: Graph,
  openOptions: OpenDataOptions,
  work: (data: OpenedData) => Promise<T>,
): Promise<T> {
  return withScratch(async (scratch) => {
    const resolved = await resolveDataSource(source, { ...openOptions, split: 'val', scratch });
    return work(await openData(resolved, graph, openOptions, scratch));
  });
}
