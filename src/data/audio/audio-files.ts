import { readFile } from 'node:fs/promises';
import { basename, extname, join } from 'node:path';
import type { Feed } from '../../backends/runtime/session.js';
import { describeError, KenosisError } from '../../common/errors.js';
import { writeScratchFile } from '../../common/files.js';
import type { Job } from '../../common/job.js';
import type { Value } from '../../ir/graph/node.js';
import { bytesOf, castValues, type TensorData } from '../../ir/graph/tensor.js';
import type { DatasetItem } from '../dataset.js';
import type { SampleFile, SourceFile } from '../files/sources.js';
import { describeInput, inputType } from '../inputs.js';
import { isMaskName } from '../text/texts.js';
import { type AudioInputSpec, findTimeAxis } from './audio-input.js';
import { decodeWaveform, FFMPEG_CONVERSION_COMMAND, splitIntoWindows } from './decode.js';
import { computeLogMel, normalizeWaveform } from './log-mel.js';

/** The end of a longer recording is a sample only if it fills this share of a window. */
const LEAST_REST = 0.1;

async function featuresOf(clip: Float32Array, hearing: AudioInputSpec): Promise<TensorData> {
  const { input, rate, logMel, least } = hearing;
  const type = inputType(input);
  const wave = new Float32Array(Math.max(least, clip.length));
  wave.set(hearing.normalizes ? normalizeWaveform(clip) : clip);
  const values = logMel ? await computeLogMel(wave, rate, logMel) : wave;
  const dims = logMel
    ? [1, logMel.bands, values.length / logMel.bands]
    : (input.declared?.dims ?? [1, 1]).map((_, axis) => (axis === findTimeAxis(input) ? wave.length : 1));
  return { type, dims, data: castValues(type, values) };
}

/** What else a recording can fill: the mask of its samples, its length, or its rate. */
function fillerFor(input: Value, { rate }: AudioInputSpec): (heard: number, length: number) => TensorData {
  const type = inputType(input);
  const one = (value: number): TensorData => ({
    type,
    dims: input.declared?.dims?.map(() => 1) ?? [1],
    data: castValues(type, [value]),
  });
  if (isMaskName(input.name))
    return (heard, length) => ({
      type,
      dims: [1, length],
      data: castValues(type, new Uint8Array(length).fill(1, 0, heard)),
    });
  if (/len(gth)?s?$/i.test(input.name)) return one;
  if (/^(sr|sampl(e|ing)_rate)$/i.test(input.name)) return () => one(rate);
  const remedy = `Pass --input ${input.name}=VALUE, or give the samples as .npz files`;
  throw new KenosisError(
    'invalid-option',
    `Recordings cannot fill the model's input ${describeInput(input)}. ${remedy}.`,
  );
}

/** Those in a format that is read. */
export function filterDecodableAudio(found: readonly SourceFile[], job: Job): SourceFile[] {
  const unread = found.filter(({ kind }) => kind === 'unsupported audio');
  if (!unread.length) return [...found];
  const formats = [...new Set(unread.map(({ name }) => extname(name).slice(1).toUpperCase()))].join(', ');
  const problem = `${unread.length} of the recordings cannot be decoded (${formats}), such as ${unread[0].name}`;
  const message = `${problem}. Convert each: ${FFMPEG_CONVERSION_COMMAND.replace('IN', () => JSON.stringify(basename(unread[0].name)))}`;
  if (unread.length === found.length) throw new KenosisError('invalid-data', message);
  job.warn(message);
  return found.filter(({ kind }) => kind === 'audio');
}

export interface AudioItemOptions {
  hearing: AudioInputSpec;
  /** The model's other inputs that the samples must fill. */
  others: readonly Value[];
  /** How many windows are of use, from all the files together. */
  most: number;
  /** Where they wait, so that each file is decoded once and memory stays flat. */
  folder: string;
  job: Job;
}

/** One sample for each window of each recording, from its start, and the files that were damaged. */
export async function openAudioItems(
  files: readonly SampleFile[],
  { hearing, others, most, folder, job }: AudioItemOptions,
): Promise<{ items: DatasetItem[]; skipped: string[] }> {
  const { input, rate, window, logMel } = hearing;
  const fillers = others.map((other) => ({ name: other.name, fill: fillerFor(other, hearing) }));
  const load = async (path: string): Promise<Feed> => {
    const clip = new Float32Array(new Uint8Array(await readFile(path)).buffer);
    const features = await featuresOf(clip, hearing);
    const length = logMel ? features.dims[2] : features.data.length;
    const heard = Math.min(length, Math.ceil(clip.length / (logMel?.hop ?? 1)));
    return {
      [input.name]: features,
      ...Object.fromEntries(fillers.map(({ name, fill }) => [name, fill(heard, length)])),
    };
  };
  const items: DatasetItem[] = [];
  const skipped: string[] = [];
  for (const [done, file] of files.entries()) {
    const share = Math.ceil((most - items.length) / (files.length - done));
    const own: DatasetItem[] = [];
    try {
      for await (const clip of splitIntoWindows(decodeWaveform(file.path, rate), window)) {
        await job.reportProgress('Reading recordings', done, files.length);
        if (own.length && (own.length >= share || clip.length < LEAST_REST * window)) break;
        const path = join(folder, `${done}-${own.length}`);
        writeScratchFile(path, bytesOf(clip));
        const name = own.length
          ? `${file.name} from ${Number(((own.length * window) / rate).toFixed(3))} s`
          : file.name;
        own.push({ name, seconds: clip.length / rate, load: () => load(path) });
      }
      items.push(...own);
    } catch (error) {
      job.throwIfAborted();
      if (error instanceof KenosisError) throw error;
      skipped.push(file.name);
      job.warn(`Skipped ${file.name}: ${describeError(error)}.`);
    }
  }
  if (items.length) return { items, skipped };
  const problem = `None of the recordings could be read, such as ${files[0].name}`;
  throw new KenosisError('invalid-data', `${problem}. Copy or download them again.`);
}
