// Saving files, and a card as a picture.

const PICTURE_SCALE = 2;

function saveFile(name, content) {
  const href = URL.createObjectURL(content);
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

// The browser draws a copy of the card, with the page's style, inside an SVG image.
async function savePicture(section) {
  const [copy, { offsetWidth: width, offsetHeight: height }] = [section.cloneNode(true), section];
  const title = [document.querySelector("h1")?.textContent, section.ariaLabel].filter(Boolean);
  fill(copy.querySelector("h2"), title.join(": "));
  copy.classList.add("picture");
  const drawing = svg("svg", { width, height }, svg("foreignObject", { width, height }, copy));
  const style = document.querySelector("style").textContent;
  const text = new XMLSerializer()
    .serializeToString(drawing)
    .replace(">", () => `><style><![CDATA[${style}]]></style>`);
  const image = html("img", { src: `data:image/svg+xml,${encodeURIComponent(text)}` });
  await image.decode();
  const canvas = html("canvas", { width: PICTURE_SCALE * width, height: PICTURE_SCALE * height });
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  canvas.toBlob((content) => saveFile(`${title.join("-").replaceAll(" ", "-")}.png`, content));
}
