import { DEFAULTS } from '../common/api/choices.js';
import type { ModelRecord } from '../common/api/measures.js';
import type { DataOptions, DataSource, Inputs } from '../common/api/options.js';
import type { InputPreparation } from '../common/api/results.js';
import { KenosisError, required } from '../common/errors.js';
import { type Scratch, withScratch } from '../common/files.js';
import type { Job } from '../common/job.js';
import type { Graph } from '../ir/graph/graph.js';
import type { Value } from '../ir/graph/node.js';
import { listArrayNames } from './arrays/arrays.js';
import { openArraySamples } from './arrays/first-axis.js';
import { spoolItems } from './arrays/spool.js';
import { filterDecodableAudio, openAudioItems } from './audio/audio-files.js';
import { isFloatInput, resolveAudioInput } from './audio/audio-input.js';
import { loadModelConfigs } from './configs/find.js';
import { Dataset, type DatasetItem } from './dataset.js';
import { pickEvenly, pickRuns } from './files/folder.js';
import { findFiles, isAudioFile, materializeFiles, type SourceFile, TEXT_REMEDY } from './files/sources.js';
import { openImageItems } from './images/images.js';
import { findImageAxes, isImageInput, resolvePreprocessing } from './images/preprocessing.js';
import { createSideInputFeed, describeInput } from './inputs.js';
import { createNaNCheck } from './missing-values.js';
import { findStreamStates, replayAsStream, zeroState } from './stateful-streams.js';
import { readTexts, type TextSamples, takesTokens } from './text/texts.js';
import { loadTokenizer } from './text/tokenizer.js';

type SideValues = NonNullable<DataOptions['inputs']>;

/** What only samples of text have. */
type OfTexts = Partial<Omit<TextSamples, 'items'>>;

export interface OpenedData extends OfTexts {
  all: Dataset;
  preparation: InputPreparation;
  /** The input that takes the pictures, where the samples are pictures. */
  imageInputName?: string;
  /** Every file that the source resolved to, whether or not it was picked. */
  files?: readonly string[];
  /** The values of the side inputs. */
  sideInputs: SideValues;
  /** The damaged files met so far. */
  skipped: ReadonlySet<string>;
}

export interface OpenDataOptions {
  options: DataOptions;
  /** The most examples that the caller will use. It saves opening the files beyond that. */
  limit: number;
  job: Job;
  /** Files around it may say how to prepare the samples. */
  modelPath?: string;
  /** It comes before those files. */
  record?: ModelRecord | null;
  /** Texts are prompts that a generator continues, so they are never padded. */
  arePrompts?: boolean;
}

/** The samples, and what reading them settled. */
interface Read extends Partial<InputPreparation>, Partial<Pick<OpenedData, 'imageInputName' | 'sideInputs'>>, OfTexts {
  items: DatasetItem[];
  skipped?: string[];
}

interface Reading extends OpenDataOptions {
  graph: Graph;
  scratch: Scratch;
  side: SideValues;
  /** Those that the samples must fill. */
  inputs: Value[];
}

/** Those left over by calibration judge the result. */
const withSpare = (limit: number): number => limit + DEFAULTS.samples;

const CHUNKS_A_FILE = 64;

async function readImages(files: readonly SourceFile[], reading: Reading): Promise<Read> {
  const { graph, inputs, options, record, limit, scratch, job } = reading;
  const input = inputs.find(isImageInput) ?? inputs[0];
  const config = record?.preprocessing
    ? undefined
    : loadModelConfigs(graph, reading.modelPath, job).find(({ preprocessing }) => preprocessing);
  const recorded = record?.preprocessing && {
    from: "the model's record",
    preprocessing: { filter: 'bilinear' as const, ...record.preprocessing },
  };
  const { preprocessing, preprocessingFrom } = resolvePreprocessing(input, options, recorded ?? config);
  const usual = config?.sideInputs?.(preprocessing.size) ?? {};
  const side = { ...reading.side };
  for (const other of inputs.filter((value) => value !== input)) {
    if (!Object.hasOwn(usual, other.name)) {
      const remedy = `Pass --input ${other.name}=VALUE, or give the samples as .npz files`;
      throw new KenosisError(
        'invalid-option',
        `Images cannot fill the model's input ${describeInput(other)}. ${remedy}.`,
      );
    }
    side[other.name] = usual[other.name];
  }
  const items = openImageItems(
    await materializeFiles(files, withSpare(limit), scratch, job),
    input,
    preprocessing,
    scratch,
  );
  return { items, preprocessing, preprocessingFrom, imageInputName: input.name, sideInputs: side };
}

async function readSounds(found: readonly SourceFile[], reading: Reading): Promise<Read> {
  const { graph, inputs, options, record, limit, scratch, job } = reading;
  const input = required(inputs.find(isFloatInput), 'float input');
  const configs = loadModelConfigs(graph, reading.modelPath, job);
  const { sampleRate = record?.sampleRate } = options;
  const given = sampleRate
    ? { rate: sampleRate, from: options.sampleRate ? '--sample-rate' : "the model's record" }
    : undefined;
  const hearing = resolveAudioInput(input, configs, given, findStreamStates(graph).length > 0);
  const config = configs.find(({ audioFeatures: sound }) => sound);
  if (typeof config?.audioFeatures === 'object' && config.audioFeatures.rate !== hearing.rate)
    job.warn(
      `The rate of ${hearing.rate} Hz, from ${hearing.from}, overrides the ${config.audioFeatures.rate} Hz of ${config.from}. The model then hears speech at a wrong pitch, unless that file is wrong.`,
    );
  const { rate, window, logMel, normalizes, from } = hearing;
  const most = withSpare(limit);
  // A stream needs many chunks in a row from each file.
  const usable = pickEvenly(
    filterDecodableAudio(found, job),
    findStreamStates(graph).length ? Math.ceil(most / CHUNKS_A_FILE) : most,
  ).picked;
  const files = await materializeFiles(usable, most, scratch, job);
  const others = inputs.filter((other) => other !== input);
  const features = logMel ? 'log-mel' : normalizes ? 'normalized wave' : 'wave';
  return {
    ...(await openAudioItems(files, { hearing, others, most, folder: await scratch.folder(), job })),
    sound: { sampleRate: rate, features, windowSeconds: window / rate, from },
  };
}

async function readArrays(
  found: readonly SourceFile[],
  { graph, inputs: unstated, side, limit, scratch, job }: Reading,
): Promise<Read> {
  const states = findStreamStates(graph).filter(({ input }) => !Object.hasOwn(side, input));
  const files = await materializeFiles(
    (states.length ? pickRuns : pickEvenly)(found, limit).picked,
    limit,
    scratch,
    job,
  );
  const present = states.length ? await listArrayNames(files[0].path) : [];
  const given = states.filter(({ input }) => present.includes(input));
  const inputs = [...unstated, ...given.map(({ input }) => graph.value(input))];
  const names = new Map(files.map(({ path, name }) => [path, name]));
  const items = await openArraySamples(graph, [...names.keys()], inputs, createSideInputFeed(graph, side));
  const named = (name: string): string =>
    names.get(name) ?? name.replace(/^.*(?=\[\d+\]$)/s, (path) => names.get(path) ?? path);
  return { items: items.map(({ name, load }) => ({ name: named(name), load })) };
}

async function readFiles(sources: readonly string[], found: readonly SourceFile[], reading: Reading): Promise<Read> {
  const { inputs, options, modelPath, limit, scratch, job } = reading;
  const [images, arrays, texts] = ['images', 'arrays', 'texts'].map((wanted) =>
    found.filter(({ kind }) => kind === wanted),
  );
  const sounds = found.filter(isAudioFile);
  const takesPictures = images.length > 0 && inputs.some(isImageInput);
  if (sounds.length > arrays.length && sounds.length >= images.length && !takesPictures && inputs.some(isFloatInput))
    return readSounds(sounds, reading);
  if (arrays.length > images.length || (arrays.length && !inputs.some(findImageAxes))) {
    if (images.length) job.warn(`${sources.join(', ')} has both arrays and images. Only the arrays are used.`);
    return readArrays(arrays, reading);
  }
  if (!texts.length && takesTokens(inputs) && !inputs.some(findImageAxes))
    throw new KenosisError(
      'invalid-data',
      `${sources.join(', ')} has ${images.length ? 'pictures' : 'recordings'}, and the model takes tokens. ${TEXT_REMEDY}.`,
    );
  if (!texts.length) return readImages(images, reading);
  const tokenizer = await loadTokenizer(options.tokenizer, modelPath);
  const files = await materializeFiles(texts, withSpare(limit), scratch, job);
  return {
    ...(await readTexts(files, inputs, tokenizer, job, {
      textField: options.textField,
      arePrompts: reading.arePrompts,
    })),
    tokenizer: tokenizer.path,
  };
}

/** The paths, unless the source is samples. */
export function dataSourcePaths(source: DataSource): readonly string[] | undefined {
  const all = typeof source === 'string' ? [source] : source;
  return Array.isArray(all) && all.length && all.every((entry) => typeof entry === 'string') ? all : undefined;
}

const isSamples = (source: DataSource): source is Iterable<Inputs> | AsyncIterable<Inputs> => !dataSourcePaths(source);

/** The data can be read for as long as `scratch` lasts. */
export async function openData(
  source: DataSource,
  graph: Graph,
  opening: OpenDataOptions,
  scratch: Scratch,
): Promise<OpenedData> {
  const { options, record, limit, job } = opening;
  const given = { ...record?.inputs, ...options.inputs };
  const fixed = createSideInputFeed(graph, given);
  const open = graph.inputs.filter(({ name }) => !Object.hasOwn(fixed, name));
  if (!open.length) {
    throw new KenosisError(
      'invalid-option',
      'No input of the model is left for the samples. Keep --input for side inputs.',
    );
  }
  const paths = dataSourcePaths(source) ?? [];
  const states = open.filter(({ name }) => findStreamStates(graph).some(({ input }) => input === name));
  const unstated = open.length > states.length ? open.filter((input) => !states.includes(input)) : open;
  const found = await findFiles(paths, takesTokens(unstated), job);
  const read: Read = isSamples(source)
    ? { items: await spoolItems(source, unstated, { limit, optional: states, folder: await scratch.folder(), job }) }
    : await readFiles(paths, found, { ...opening, graph, scratch, side: given, inputs: unstated });
  const {
    sideInputs: side = given,
    imageInputName,
    preprocessing = null,
    preprocessingFrom = null,
    tokenizer = null,
    sound,
  } = read;
  const { textsFrom } = read;
  const starts = Object.fromEntries(states.map((input) => [input.name, zeroState(input)]));
  const held = createSideInputFeed(graph, side);
  const checked = createNaNCheck(graph, held);
  const items = read.items.map((item) => ({
    ...item,
    load: async () => checked(item.name, { ...starts, ...(await item.load()) }),
  }));
  const stream = await replayAsStream(graph, items, { side: held, most: withSpare(limit), job });
  const isCarried = (name: string): boolean => stream?.carriedStates.some(({ input }) => input === name) ?? false;
  const skipped = new Set(read.skipped);
  const feeding = {
    origin: paths.join(', ') || 'the iterable',
    inputs: graph.inputs.filter(({ name }) => !Object.hasOwn(side, name) || isCarried(name)),
    sideInputs: Object.fromEntries(Object.entries(held).filter(([name]) => !isCarried(name))),
    carriedStates: stream?.carriedStates,
    skipped,
    job,
  };
  return {
    all: new Dataset(stream?.items ?? items, feeding),
    preparation: {
      preprocessing,
      preprocessingFrom,
      tokenizer,
      ...(sound && { sound }),
      ...(textsFrom && { textsFrom }),
    },
    imageInputName,
    files: found.map(({ name, packed }) => packed?.archive ?? name),
    maxTokens: read.maxTokens,
    joinIntoLongTexts: read.joinIntoLongTexts,
    joinIntoPassages: read.joinIntoPassages,
    readTokenIds: read.readTokenIds,
    decode: read.decode,
    sideInputs: side,
    skipped,
  };
}

export function withData<T>(
  source: DataSource,
  graph: Graph,
  opening: OpenDataOptions,
  work: (data: OpenedData) => Promise<T>,
): Promise<T> {
  return withScratch(async (scratch) => work(await openData(source, graph, opening, scratch)));
}
