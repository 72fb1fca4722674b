/**
 * The supported audio codecs: WAV, FLAC, MP3, Ogg Vorbis and Opus. Libraries do the decoding, and each is loaded only
 * when a file needs it. The libraries accept truncated files silently, so truncation is detected separately.
 */

import { detectFileType } from '../files/file-type.js';
import { locateWavSamples } from './wav.js';

/** A stretch of decoded audio, with one array for each channel. */
export interface AudioChunk {
  channelData: Float32Array[];
  sampleRate: number;
}

/** A streaming decoder, which takes a file's bytes in order. */
export interface Decoder {
  decode(bytes: Uint8Array): AudioChunk | Promise<AudioChunk>;
  flush?(): AudioChunk | Promise<AudioChunk>;
  free(): void;
}

/** How to decode and check the files of one format. */
export interface Codec {
  open(): Promise<Decoder>;
  /** Finds the byte range to decode, and a header to give the decoder first. If absent, the whole file is decoded. */
  locate?: typeof locateWavSamples;
  /**
   * Whether the file ends earlier than its headers say. `head` and `tail` are its first and last bytes, `fileBytes` is
   * its size, and `decodedFrames` is the number of samples per channel that were decoded.
   */
  isTruncated(file: { head: Buffer; tail: Buffer; fileBytes: number; decodedFrames: number }): boolean;
}

async function whenReady(decoder: Decoder & { ready: Promise<void> }): Promise<Decoder> {
  await decoder.ready;
  return decoder;
}

const wav: Codec = {
  open: async () => (await import('@audio/decode-wav')).decoder(),
  locate: locateWavSamples,
  // A short WAV file is caught earlier, when the range from `locate` ends beyond the file.
  isTruncated: () => false,
};

/** The byte offset in a FLAC file of the largest block size, in frames. It is in the leading STREAMINFO block. */
const FLAC_MAX_BLOCK_SIZE_OFFSET = 10;
/** The total number of frames (samples per channel) is the low 36 bits of the five bytes from here. */
const FLAC_TOTAL_FRAMES_OFFSET = 21;
const FLAC_TOTAL_FRAMES_BYTES = 5;

const flac: Codec = {
  open: async () => whenReady(new (await import('@wasm-audio-decoders/flac')).FLACDecoder()),
  isTruncated({ head, decodedFrames }) {
    if (head.length < FLAC_TOTAL_FRAMES_OFFSET + FLAC_TOTAL_FRAMES_BYTES) return true;
    const declaredFrames = head.readUIntBE(FLAC_TOTAL_FRAMES_OFFSET, FLAC_TOTAL_FRAMES_BYTES) % 2 ** 36;
    // The decoder drops the last block of some complete files, so one block may be missing.
    return decodedFrames + head.readUInt16BE(FLAC_MAX_BLOCK_SIZE_OFFSET) < declaredFrames;
  },
};

/** The layout of the optional "Xing" or "Info" tag in an MP3 file's first frame. Offsets are from the tag's start. */
const XING_TAG = {
  /** The tag starts within this many bytes of the frame's start. */
  searchBytes: 64,
  flagsOffset: 7,
  /** The flags which say that the frame count and the file size are both present. */
  hasCountAndSize: 0b11,
  fileSizeOffset: 12,
};

const mp3: Codec = {
  open: async () => whenReady(new (await import('mpg123-decoder')).MPEGDecoder()),
  // A file that does not declare its size counts as complete wherever it ends.
  isTruncated({ head, fileBytes }) {
    const tagStart = head
      .subarray(0, XING_TAG.searchBytes)
      .toString('latin1')
      .search(/Xing|Info/);
    const sizeOffset = tagStart + XING_TAG.fileSizeOffset;
    if (tagStart < 0 || sizeOffset + 4 > head.length) return false;
    const declaresSize =
      (head[tagStart + XING_TAG.flagsOffset] & XING_TAG.hasCountAndSize) === XING_TAG.hasCountAndSize;
    return declaresSize && head.readUInt32BE(sizeOffset) > fileBytes;
  },
};

/** The layout of an Ogg page's header. The segment count is followed by one byte for the size of each segment. */
const OGG_PAGE = { flagsOffset: 5, segmentCountOffset: 26, endOfStreamFlag: 0b100 };

/** Whether an Ogg file fails to end with a complete page that is flagged as the end of the stream. */
function lacksLastPage({ tail }: { tail: Buffer }): boolean {
  const page = tail.subarray(Math.max(0, tail.lastIndexOf('OggS')));
  const segmentTableOffset = OGG_PAGE.segmentCountOffset + 1;
  const headerBytes = segmentTableOffset + page[OGG_PAGE.segmentCountOffset];
  const pageBytes = page.subarray(segmentTableOffset, headerBytes).reduce((total, size) => total + size, headerBytes);
  return !(page[OGG_PAGE.flagsOffset] & OGG_PAGE.endOfStreamFlag && page.length >= pageBytes);
}

const vorbis: Codec = {
  open: async () => whenReady(new (await import('@wasm-audio-decoders/ogg-vorbis')).OggVorbisDecoder()),
  isTruncated: lacksLastPage,
};

const opus: Codec = { open: async () => (await import('@audio/decode-opus')).decoder(), isTruncated: lacksLastPage };

const CODEC_BY_FILE_TYPE: Partial<Record<string, Codec>> = { wav, flac, ogg: vorbis, opus, mp1: mp3, mp2: mp3, mp3 };

/** Identifies the codec from a file's first bytes after any ID3 tag, since its extension may be wrong. */
export async function detectCodec(head: Buffer): Promise<Codec | undefined> {
  // Some taggers leave padding after an ID3 tag that its size does not count.
  const type = await detectFileType(head.subarray(head.findIndex((byte) => byte !== 0)));
  return CODEC_BY_FILE_TYPE[type ?? ''];
}
